"""Coordinates in which every file looks alike: damage runs from about 0 to 1, in an age of about 1."""

from dataclasses import dataclass

import numpy as np

from precompute_server._learning.degradation.paths import DegradationPath

MIN_UNITS = 3
_LONGEST_GUESS = 20.0  # In lengths of the record.


@dataclass(frozen=True)
class Scaling:
    threshold: float
    first_value: float
    origin: float
    """The time at which units are new."""
    typical_life: float

    @property
    def rising(self) -> bool:
        return self.threshold > self.first_value

    @property
    def travel(self) -> float:
        return self.threshold - self.first_value

    def scaled(self, path: DegradationPath) -> DegradationPath:
        """Age and damage, up to the first reading beyond the threshold. What follows may be another regime."""
        damage = (path.values - self.first_value) / self.travel
        end = max(int(np.flatnonzero(damage >= 1).min(initial=len(damage))) + 1, 3)
        return DegradationPath((path.times[:end] - self.origin) / self.typical_life, damage[:end])


def choose_scaling(paths: list[DegradationPath], threshold: float) -> Scaling:
    """Raises ValueError if these paths cannot say when a unit reaches the threshold."""
    followed = [path for path in paths if len(path.times) > 1]
    if len(followed) < MIN_UNITS or max(len(path.times) for path in followed) < 3:
        raise ValueError(f"needs at least {MIN_UNITS} units with two readings, and one with three; add readings")
    first_value = float(np.median([path.values[0] for path in followed]))
    trend = float(np.mean([np.sign(_trend(path)) for path in followed]))
    if trend * (threshold - first_value) <= 0:
        motion = "show no trend" if trend == 0 else "rise" if trend > 0 else "fall"
        raise ValueError(
            f"values start near {first_value:g} and {motion}, so never reach {threshold:g}; check --threshold"
        )
    earliest = min(float(path.times[0]) for path in paths)
    record = float(np.median([np.ptp(path.times) for path in followed]))
    # A clock that starts below zero, or long before the record, is a calendar and not an age.
    origin = 0.0 if 0 <= earliest <= 2 * record else earliest
    unscaled = Scaling(threshold, first_value, origin, 1.0)
    life = float(np.median([rough_life(unscaled.scaled(path)) for path in followed]))
    return Scaling(threshold, first_value, origin, life)


def rough_life(scaled: DegradationPath) -> float:
    """The crossing, or else a straight line's."""
    last = float(scaled.times[-1])
    return scaled.crossing(1, True) or last / min(max(float(scaled.values[-1]), 1 / _LONGEST_GUESS), 1) or 1.0


def _trend(path: DegradationPath) -> float:
    half = len(path.values) // 2
    return float(np.median(path.values[-half:]) - np.median(path.values[:half]))
