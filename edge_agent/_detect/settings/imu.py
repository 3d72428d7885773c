"""Settings of these checks."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ImuSettings:
    """Every setting is a number above zero."""
