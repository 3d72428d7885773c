"""Falls of voltage in flight: a step that the load does not explain, and a collapse whatever the load."""

from collections import deque
from statistics import fmean
from typing import NamedTuple

from edge_agent._detectors.estimators.pack_readings import LOW_CELL_V, MAX_GAP_S, Reading

_SIDE = 3  # Readings on each side of a step. One more lies between them, and holds the step itself.
_WINDOW = 2 * _SIDE + 1
_COLLAPSE_S = 30.0
_COLLAPSE_READINGS = 2
_NOISE_LIMIT = 6.0  # Standard deviations.
_NOISE_MEMORY = 60
_RESISTANCE_DOUBT = 1.5  # Polarisation goes on growing after the two seconds that the resistance covers.
_WORST_SAG = 0.25  # Of the voltage, at the present current: stands in for a resistance not yet measured.
_STEADY_DRIVE = 1.03
_LOADED_SHARE = 0.5


class Fall(NamedTuple):
    from_v: float
    to_v: float
    share: float
    """Of the earlier voltage, without what the load explains."""
    limit: float


class _Second(NamedTuple):
    t: float
    volts: float
    amps: float
    drive: float
    """Effort times voltage, which is what the motors receive. It holds steady when only the pack gives way."""
    flying: bool


class SagMeter:
    def __init__(self) -> None:
        self._seconds: deque[_Second] = deque(maxlen=int(_COLLAPSE_S))
        self._noise: deque[float] = deque(maxlen=_NOISE_MEMORY)

    def add(self, reading: Reading, effort: float | None, flying: bool) -> None:
        if self._seconds and reading.t - self._seconds[-1].t > MAX_GAP_S:
            self._seconds.clear()
        volts = reading.voltage_v
        self._seconds.append(_Second(reading.t, volts, reading.current_a or 0.0, (effort or 0.0) * volts, flying))

    def collapse(self, limit: float) -> Fall | None:
        """The fall from the highest voltage of the last half minute."""
        seconds = list(self._seconds)
        last = seconds[-_COLLAPSE_READINGS:]
        if len(seconds) < _WINDOW or not all(second.flying for second in last):
            return None
        # The runner-up, so that one wild reading is no height to fall from.
        from_v, to_v = sorted(second.volts for second in seconds)[-2], max(second.volts for second in last)
        if last[-1].amps < _LOADED_SHARE * fmean(second.amps for second in seconds):
            return None  # Switched off.
        return Fall(from_v, to_v, 1 - to_v / from_v, limit)

    def step(self, ohm: float | None, cells: int, floor: float) -> Fall | None:
        """Call once for each reading: it also learns the noise."""
        window = list(self._seconds)[-_WINDOW:]
        if len(window) < _WINDOW or not all(second.flying for second in window):
            return None
        before, after = window[:_SIDE], window[-_SIDE:]
        from_v, from_a = fmean(second.volts for second in before), fmean(second.amps for second in before)
        if from_a > 0 and len({second.amps for second in self._seconds}) > 1:
            if after[-1].amps < _LOADED_SHARE * from_a:
                return None
            slope = _RESISTANCE_DOUBT * ohm if ohm else _WORST_SAG * from_v / from_a
            drop_v = min(from_v - second.volts - slope * max(0.0, second.amps - from_a) for second in after)
        elif 0 < max(second.drive for second in after) <= _STEADY_DRIVE * fmean(second.drive for second in before):
            drop_v, floor = from_v - max(second.volts for second in after), 1.5 * floor
        else:
            return None
        if from_v + (ohm or 0.0) * from_a < LOW_CELL_V * cells:
            floor *= 3
        # The newest values are left out of the noise, or a step would raise its own limit as it enters the window.
        settled = list(self._noise)[:-_WINDOW]
        noise = fmean(share**2 for share in settled) ** 0.5 if settled else 0.0
        fall = Fall(from_v, after[-1].volts, drop_v / from_v, max(floor, _NOISE_LIMIT * noise))
        if fall.share < fall.limit:
            self._noise.append(max(0.0, fall.share))
        return fall
