"""Signed releases: sign tables and orders, and get them to the vehicles."""
