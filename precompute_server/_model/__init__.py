"""The model file, which describes the five-level network, and the table that is built from it."""
