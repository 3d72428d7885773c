"""What the fleet teaches the diagnosis: how often faults begin, how they end, and how the tests err."""
