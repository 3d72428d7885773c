"""The pipeline from samples to messages. It has no I/O and no clock, so the daemon and replay run the same code."""
