"""Wear rates from a table's curves."""

from collections.abc import Iterable, Sequence
from itertools import chain

import numpy as np

from edge_agent._prognostics.signals import Gauge, Level, Levels
from edge_agent._table.records import Curve, Floats

_MAX_LOG = 700.0
# Rates are convex in stress, so the mean alone would understate wear. Two points keep the spread.
_SIDES = np.array([[-1.0], [1.0]])


class Lookup:
    """The rows that read one curve at one gauge. `scales` are by row, each per draw."""

    def __init__(self, gauge: Gauge, curve: Curve, onset: Floats, scales: dict[int, Floats]) -> None:
        self.key, self.factor, self.curve, self.onset = gauge.key, gauge.factor, curve, onset
        self.rows, self.scale = list(scales), np.array(list(scales.values()))
        self.is_certain = not (np.ptp(onset) or np.ptp(self.scale, axis=1).any())

    def assumed_gains(self) -> Floats:
        return self.curve.gain(self.scale, self.factor.draws - self.onset)

    def gains(self, level: Level) -> Floats:
        """[row, draw]."""
        points = np.clip(level.mean + _SIDES * level.spread, *self.factor.limits)
        mean: Floats = self.curve.gain(self.scale, points[..., None] - self.onset).mean(0)
        return mean


class _Batch:
    """Lookups whose coefficients are the same in every draw, as most are.

    Their curves are laid end to end, the nth from 2n to 2n + 1, so that one interpolation reads them all.
    """

    def __init__(self, lookups: Sequence[Lookup]) -> None:
        curves = [lookup.curve for lookup in lookups]
        self._keys = [lookup.key for lookup in lookups]
        self._low, self._high = np.array([lookup.factor.limits for lookup in lookups]).T
        self._onset = np.array([lookup.onset[0] for lookup in lookups])
        self._log_axis = np.array([curve.log_axis for curve in curves])
        self._first, self._width = np.array([(curve.grid[0], np.ptp(curve.grid)) for curve in curves]).T
        self._offset = 2.0 * np.arange(len(curves))
        self._grid = np.concatenate([2 * n + (c.grid - c.grid[0]) / np.ptp(c.grid) for n, c in enumerate(curves)])
        self._values = np.concatenate([curve.values for curve in curves])
        self._owner = np.array([n for n, lookup in enumerate(lookups) for _ in lookup.rows])
        self._rows = np.concatenate([lookup.rows for lookup in lookups])
        self._scale = np.concatenate([lookup.scale[:, 0] for lookup in lookups])

    def multiply(self, gains: Floats, stress: Levels) -> None:
        levels = np.fromiter(chain.from_iterable(map(stress.__getitem__, self._keys)), float)
        at = np.minimum(np.maximum(levels[::2] + _SIDES * levels[1::2], self._low), self._high) - self._onset
        acts = (at > 0) | ~self._log_axis
        np.log(at, out=at, where=acts & self._log_axis)
        share = np.minimum(np.maximum((at - self._first) / self._width, 0), 1)
        values = np.interp(share + self._offset, self._grid, self._values).take(self._owner, axis=1)
        low, high = np.exp(np.minimum(self._scale * values, _MAX_LOG)) * acts.take(self._owner, axis=1)
        np.multiply.at(gains, self._rows, (low + high) / 2)


class _Plan:
    """What follows from which gauges are measured. That seldom changes from one segment to the next."""

    def __init__(self, base: Floats, lookups: Sequence[Lookup], measured: set[str]) -> None:
        self.measured, self.base = measured, base.copy()
        for lookup in lookups:
            if lookup.key not in measured:
                self.base[lookup.rows] *= lookup.assumed_gains()
        self.uncertain = [lookup for lookup in lookups if lookup.key in measured and not lookup.is_certain]
        certain = [lookup for lookup in lookups if lookup.key in measured and lookup.is_certain]
        self.certain = _Batch(certain) if certain else None


class Rates:
    def __init__(self, base: Floats, lookups: Iterable[Lookup]) -> None:
        self._base, self._lookups = base, list(lookups)
        self._plan: _Plan | None = None

    def at(self, stress: Levels) -> Floats:
        """Exposure per hour. A factor that is absent takes its prior; one beyond the table is held at the edge."""
        plan = self._plan
        if plan is None or plan.measured != stress.keys():
            plan = self._plan = _Plan(self._base, self._lookups, set(stress))
        gains = np.ones(len(plan.base))
        if plan.certain:
            plan.certain.multiply(gains, stress)
        rates: Floats = plan.base * gains[:, None]
        for lookup in plan.uncertain:
            rates[lookup.rows] *= lookup.gains(stress[lookup.key])
        return rates
