"""The model file: a readable description of the five-level network."""
