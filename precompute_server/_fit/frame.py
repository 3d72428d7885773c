"""Coordinates in which every file looks alike: damage runs from about 0 to 1, in an age of about 1."""

from dataclasses import dataclass

import numpy as np

from precompute_server._fit.readings import Course

MIN_UNITS = 3
_LONGEST_GUESS = 20.0  # In lengths of the record.


@dataclass(frozen=True)
class Frame:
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

    def scaled(self, course: Course) -> Course:
        """Age and damage, up to the first reading beyond the threshold. What follows may be another regime."""
        damage = (course.values - self.first_value) / self.travel
        end = max(int(np.flatnonzero(damage >= 1).min(initial=len(damage))) + 1, 3)
        return Course((course.times[:end] - self.origin) / self.typical_life, damage[:end])


def choose_frame(courses: list[Course], threshold: float) -> Frame:
    """Raises ValueError if these courses cannot say when a unit reaches the threshold."""
    followed = [course for course in courses if len(course.times) > 1]
    if len(followed) < MIN_UNITS or max(len(course.times) for course in followed) < 3:
        raise ValueError(f"needs at least {MIN_UNITS} units with two readings, and one with three; add readings")
    first_value = float(np.median([course.values[0] for course in followed]))
    trend = float(np.mean([np.sign(_trend(course)) for course in followed]))
    if trend * (threshold - first_value) <= 0:
        motion = "show no trend" if trend == 0 else "rise" if trend > 0 else "fall"
        raise ValueError(
            f"values start near {first_value:g} and {motion}, so never reach {threshold:g}; check --threshold"
        )
    earliest = min(float(course.times[0]) for course in courses)
    record = float(np.median([np.ptp(course.times) for course in followed]))
    # A clock that starts below zero, or long before the record, is a calendar and not an age.
    origin = 0.0 if 0 <= earliest <= 2 * record else earliest
    unscaled = Frame(threshold, first_value, origin, 1.0)
    life = float(np.median([rough_life(unscaled.scaled(course)) for course in followed]))
    return Frame(threshold, first_value, origin, life)


def rough_life(scaled: Course) -> float:
    """The crossing, or else a straight line's."""
    last = float(scaled.times[-1])
    return scaled.crossing(1, True) or last / min(max(float(scaled.values[-1]), 1 / _LONGEST_GUESS), 1) or 1.0


def _trend(course: Course) -> float:
    half = len(course.values) // 2
    return float(np.median(course.values[-half:]) - np.median(course.values[:half]))
