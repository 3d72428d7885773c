"""The demo: three simulated vehicles, their real agents, a broker, and the ground station with its page."""
