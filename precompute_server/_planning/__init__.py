"""What to replace and when, from a vehicle's wear state."""
