"""From the fleet's history to a better table, and to what was wrong with the old one."""
