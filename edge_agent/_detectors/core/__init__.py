"""What a detector is, what it may read, and what it may return."""
