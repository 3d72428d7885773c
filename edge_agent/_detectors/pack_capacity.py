"""The main pack's capacity: the charge that a flight drew, over the share of the pack that it used.

That share comes from the voltage at rest before and after. A short flight uses little, so its error is large.
"""

import math
from collections import deque
from statistics import median

from edge_agent._detectors.core.detector import Detector
from edge_agent._detectors.core.findings import Findings
from edge_agent._detectors.estimators.charge import charge_at
from edge_agent._detectors.estimators.pack_readings import PROOF_S, guess_cells
from edge_agent._schema.messages import Indicator
from firmware_bridge._samples import Battery

_REST_SHARE = 0.2  # Of the mean current.
_REST_SAMPLES = 5
_GAP_S = 5.0
_UNCOUNTED_SHARE = 0.05
_CELL_FULL_V = 4.2
_CURVE_ERROR_V = 0.01  # For each cell: packs' curves differ, and so do sensors.
_UNRELAXED = 0.25  # Assumed: after landing, a cell goes on to recover this much again, give or take all of it.
_GAIN_ERROR = 0.03  # Of the current sensor, from day to day.
_WORST_SHARE = 0.5


class PackCapacityDetector(Detector):
    indicators = ("capacity_ah", "cycles")

    def start_flight(self) -> None:
        self._first: list[tuple[float, float]] = []
        """Volts and amps."""
        self._last: deque[tuple[float, float]] = deque(maxlen=_REST_SAMPLES)
        self._t = self._loaded_v = self._coulombs = self._seconds = self._uncounted_s = 0.0
        self._joined_in_air = False

    def on_battery(self, sample: Battery) -> None:
        volts, amps = sample.voltage_v, sample.current_a
        if sample.instance or not volts or amps is None or not self.flight.armed:
            return
        if not self._last:
            self._joined_in_air = self.flight.phase.airborne
        elif (seconds := sample.t - self._t) > 0:
            self._coulombs += seconds * (amps + self._last[-1][1]) / 2
            self._seconds += seconds
            self._uncounted_s += seconds * (seconds > _GAP_S and self.flight.phase.airborne)
        if len(self._first) < _REST_SAMPLES:
            self._first.append((volts, amps))
        if amps * self._seconds >= self._coulombs:
            self._loaded_v = volts
        self._t = sample.t
        self._last.append((volts, amps))

    def end_flight(self) -> Findings:
        counted = self._seconds >= PROOF_S and self._uncounted_s < _UNCOUNTED_SHARE * self._seconds
        if self.flight.upset or self._joined_in_air or not counted or self._coulombs <= 0:
            return
        rest_a = _REST_SHARE * self._coulombs / self._seconds
        before, after = ([volts for volts, amps in ends if abs(amps) < rest_a] for ends in (self._first, self._last))
        if not (before and after):
            return
        full = self.flight.signals.get("pack_full_v")
        cells = full.mean / _CELL_FULL_V if full else guess_cells(max(before))
        unrelaxed_v = _UNRELAXED * max(median(after) - self._loaded_v, 0.0) / cells
        start = charge_at(median(before) / cells, _CURVE_ERROR_V)
        end = charge_at(median(after) / cells + unrelaxed_v, math.hypot(_CURVE_ERROR_V, unrelaxed_v))
        if not (start and end) or (used := start[0] - end[0]) <= 0:
            return
        error = math.hypot(start[1], end[1])
        yield Indicator("battery", "cycles", used, error)
        if error < _WORST_SHARE * used:
            capacity_ah = self._coulombs / 3600 / used
            yield Indicator("battery", "capacity_ah", capacity_ah, capacity_ah * math.hypot(error / used, _GAIN_ERROR))
