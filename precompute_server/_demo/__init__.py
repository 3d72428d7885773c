"""The demo: a simulated vehicle, the real agent, a broker and a subscriber."""
