"""What the ground tells the vehicle: signed tables, orders and acknowledgements."""
