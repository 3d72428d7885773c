"""The messages that the agent publishes: their types, their encodings, and their text for a terminal."""
