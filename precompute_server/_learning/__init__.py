"""Turn fleet history into better tables."""
