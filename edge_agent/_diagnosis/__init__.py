"""Which fault explains the tests, and which test to run next."""
