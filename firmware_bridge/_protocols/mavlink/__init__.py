"""MAVLink without I/O: frames, their meaning, and the few requests that we send."""
