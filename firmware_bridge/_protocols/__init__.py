"""The live protocols. Each takes bytes and returns samples and requests, with no I/O."""
