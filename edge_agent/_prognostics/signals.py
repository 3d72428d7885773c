"""The measured quantities that history is kept in, and how a table's factors are read from them."""

from collections.abc import Mapping
from typing import NamedTuple

from edge_agent._table.records import Factor

VEHICLE_SIGNALS = (
    "ambient_c",
    "humidity_pct",
    "board_c",
    "imu_c",
    "vibration",
    "pack_voltage_v",
    "pack_current_a",
    "pack_c",
)
MOTOR_SIGNALS = ("command", "rpm", "esc_current_a", "esc_voltage_v", "esc_c")
"""Kept once per motor, as "rpm.1" and so on."""
RATINGS = ("vibration_limit", "pack_full_v", "pack_rated_a", "esc_rated_a", "max_rpm")


class Level(NamedTuple):
    mean: float
    spread: float = 0.0
    """Standard deviation."""


Levels = Mapping[str, Level]


class Segment(NamedTuple):
    """A stretch of flight at steady stress: signals and ratings in measured units, independent of any table."""

    seconds: float
    levels: Levels


def split_signal(source: str) -> tuple[str, str]:
    """The signal and the rating (or "") of "signal / rating"."""
    signal, _, rating = source.partition("/")
    return signal.strip(), rating.strip()


def is_per_motor(factor: Factor) -> bool:
    return any(split_signal(source)[0] in MOTOR_SIGNALS for source in factor.signals)


def for_motor(name: str, motor: int | None) -> str:
    return name if motor is None else f"{name}.{motor}"


class Gauge:
    """One factor at one place: on one arm, or on the vehicle as a whole."""

    def __init__(self, factor: Factor, motor: int | None) -> None:
        self.factor = factor
        self.motor = motor
        self.key = for_motor(factor.name, motor)
        self._sources = [
            (for_motor(signal, motor if signal in MOTOR_SIGNALS else None), rating)
            for signal, rating in map(split_signal, factor.signals)
        ]

    def source(self, levels: Levels) -> tuple[str, str] | None:
        """The best signal that is present with its rating."""
        for signal, rating in self._sources:
            if signal in levels and (not rating or rating in levels):
                return signal, rating
        return None

    def read(self, levels: Levels) -> Level | None:
        source = self.source(levels)
        if source is None:
            return None
        level = levels[source[0]]
        if not source[1]:
            return level
        rated = levels[source[1]].mean
        return Level(level.mean / rated, level.spread / rated)
