"""Settings of these checks."""

from dataclasses import dataclass


@dataclass(frozen=True)
class MotorSettings:
    """Every setting is a number above zero."""
