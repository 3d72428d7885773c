"""A pack's samples as one reading a second, which makes the checks independent of the stream's rate."""

from typing import NamedTuple

from firmware_bridge._samples import Battery

PROOF_S = 20
"""The seconds of flight that it takes to call a part sound."""
MAX_GAP_S = 2.5
"""Readings further apart are not compared. A 1 Hz stream with jitter leaves the odd second empty."""
LOW_CELL_V = 3.5
"""Below this a lithium cell nears the knee of its curve, where voltages fall and part quickly."""
_COARSEST_SHARE = 0.04  # Half a volt on three cells.
_CELL_HIGHEST_V = 4.4
_CELL_COUNTS = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 16, 18, 20, 24, 28)


class Reading(NamedTuple):
    t: float
    voltage_v: float
    current_a: float | None
    temperature_c: float | None
    cells_v: tuple[float, ...]


class Mean:
    def __init__(self) -> None:
        self._sum = 0.0
        self._count = 0

    def add(self, value: float | None) -> None:
        if value is not None:
            self._sum += value
            self._count += 1

    def take(self) -> float | None:
        """The mean of what came since the last call."""
        mean = self._sum / self._count if self._count else None
        self._sum, self._count = 0.0, 0
        return mean


class Resolution:
    """The smallest change that a voltage sensor has shown."""

    def __init__(self) -> None:
        self._smallest = _COARSEST_SHARE
        self._last_v = 0.0

    def add(self, volts: float | None) -> None:
        if volts and volts > 0 and volts != self._last_v:
            self._smallest, self._last_v = min(self._smallest, abs(volts - self._last_v) / volts), volts

    @property
    def share(self) -> float:
        """The smallest fall that it can prove. It may move by one count however little the voltage does."""
        return 1.5 * self._smallest


class PackMeter:
    def __init__(self) -> None:
        self._volts, self._amps, self._celsius = Mean(), Mean(), Mean()
        self._cells_v: tuple[float, ...] = ()
        self.resolution = Resolution()

    def add(self, sample: Battery) -> None:
        self.resolution.add(sample.voltage_v)
        self._volts.add(sample.voltage_v)
        self._amps.add(sample.current_a)
        self._celsius.add(sample.temperature_c)
        self._cells_v = sample.cells_v or self._cells_v

    def take(self, t: float) -> Reading | None:
        volts, amps, celsius = self._volts.take(), self._amps.take(), self._celsius.take()
        cells_v, self._cells_v = self._cells_v, ()
        return Reading(t, volts, amps, celsius, cells_v) if volts and volts > 0 else None


def guess_cells(highest_v: float) -> int:
    """Often wrong for a large pack that is part empty, so it may choose a baseline or widen a limit, and no more."""
    return next((count for count in _CELL_COUNTS if highest_v <= count * _CELL_HIGHEST_V), _CELL_COUNTS[-1])
