"""What the server works out from the fleet, and sends back to it."""
