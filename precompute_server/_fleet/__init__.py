"""The fleet as the ground sees it: checked messages, their store, and the server that fills it."""
