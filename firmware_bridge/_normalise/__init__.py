"""Rules that turn any source's raw readings into samples: shared by live links and log readers."""
