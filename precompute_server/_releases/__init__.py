"""The ground's end of updates: sign tables and orders, and get them to the vehicles."""
