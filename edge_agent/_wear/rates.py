"""Wear rates from a table's curves."""

import math
from bisect import bisect_right
from collections.abc import Iterable

import numpy as np

from edge_agent._table.records import Curve, Floats
from edge_agent._wear.signals import Gauge, Level, Levels

_MAX_LOG = 700.0


class Lookup:
    """The rows that read one curve at one gauge. `scales` are by row, each per draw."""

    def __init__(self, gauge: Gauge, curve: Curve, onset: Floats, scales: dict[int, Floats]) -> None:
        self.key, self.rows = gauge.key, list(scales)
        self._factor, self._curve, self._onset = gauge.factor, curve, onset
        self._scale = np.array(list(scales.values()))
        # Most coefficients are the same in every draw. One number then serves them all, at a fraction of the cost.
        self.is_certain = not (np.ptp(onset) or np.ptp(self._scale, axis=1).any())
        self._plain = (curve.grid.tolist(), curve.values.tolist(), float(onset[0]), self._scale[:, 0].tolist())

    def assumed_gains(self) -> Floats:
        return self._curve.gain(self._scale, self._factor.draws - self._onset)

    def gains(self, level: Level) -> Floats:
        """[row, draw]."""
        mean: Floats = self._curve.gain(self._scale, np.array(self._points(level))[:, None, None] - self._onset).mean(0)
        return mean

    def multiply_certain(self, level: Level, gains: list[float]) -> None:
        """The same as `gains`, in plain arithmetic."""
        low, high = self._points(level)
        first, second = self._value(low), self._value(high)
        for row, scale in zip(self.rows, self._plain[3], strict=True):
            gains[row] *= (
                (0.0 if first is None else math.exp(min(scale * first, _MAX_LOG)))
                + (0.0 if second is None else math.exp(min(scale * second, _MAX_LOG)))
            ) / 2

    def _points(self, level: Level) -> tuple[float, float]:
        """Rates are convex in stress, so the mean alone would understate wear. Two points keep the spread."""
        (mean, spread), (low, high) = level, self._factor.limits
        return min(max(mean - spread, low), high), min(max(mean + spread, low), high)

    def _value(self, point: float) -> float | None:
        grid, values, onset, _ = self._plain
        at = point - onset
        if self._curve.log_axis:
            if at <= 0:
                return None
            at = math.log(at)
        cell = bisect_right(grid, at)
        if not 0 < cell < len(grid):
            return float(values[cell and -1])
        share = (at - grid[cell - 1]) / (grid[cell] - grid[cell - 1])
        return float(values[cell - 1] + share * (values[cell] - values[cell - 1]))


class Rates:
    def __init__(self, base: Floats, lookups: Iterable[Lookup]) -> None:
        self._base, self._lookups = base, list(lookups)
        self._assumed: tuple[set[str], Floats] | None = None

    def at(self, stress: Levels) -> Floats:
        """Exposure per hour. A factor that is absent takes its prior; one beyond the table is held at the edge."""
        gains, uncertain = [1.0] * len(self._base), []
        for lookup in self._lookups:
            if (level := stress.get(lookup.key)) is not None:
                if lookup.is_certain:
                    lookup.multiply_certain(level, gains)
                else:
                    uncertain.append((lookup.rows, lookup.gains(level)))
        rates: Floats = self._with_assumed(stress) * np.array(gains)[:, None]
        for rows, gain in uncertain:
            rates[rows] *= gain
        return rates

    def _with_assumed(self, stress: Levels) -> Floats:
        """The same gauges are measured from one segment to the next, so the rest is worked out once."""
        known = self._assumed
        if known is None or known[0] != stress.keys():
            known = (set(stress), self._base.copy())
            for lookup in self._lookups:
                if lookup.key not in stress:
                    known[1][lookup.rows] *= lookup.assumed_gains()
            self._assumed = known
        return known[1]
