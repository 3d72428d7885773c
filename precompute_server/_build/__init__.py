"""From a model to a table."""
