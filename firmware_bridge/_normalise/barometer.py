"""Tells a barometer's readings from those of a dead or missing one."""

_RANGE_PA = (20_000.0, 120_000.0)  # From 12 km up to the bottom of a deep mine.


def pressure_pa(pascals: float | None) -> float | None:
    return pascals if pascals is not None and _RANGE_PA[0] <= pascals <= _RANGE_PA[1] else None
