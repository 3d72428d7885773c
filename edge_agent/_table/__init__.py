"""The pre-computed table: its records and its SQLite file."""
