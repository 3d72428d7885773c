"""A self-contained HTML report from flight logs alone."""
