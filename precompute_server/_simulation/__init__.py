"""A seeded multirotor that speaks ArduPilot's MAVLink 2, for the demo, the tests and the benchmarks."""
