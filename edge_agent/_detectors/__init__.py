"""Anomaly checks. Each watches samples, and raises and clears alarms."""
