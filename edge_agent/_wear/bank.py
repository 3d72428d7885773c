"""A table laid out for one vehicle: a row for each mechanism of each part, a column for each draw."""

import copy
import zlib
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from edge_agent._table.records import FORMS, Curve, Floats, Mechanism, Table
from edge_agent._wear import forms
from edge_agent._wear.signals import Gauge, Levels, for_motor, is_per_motor

Indices = NDArray[np.intp]


class Row(NamedTuple):
    name: str
    """As in "rotor.2.fatigue"."""
    part: str
    motor: int | None
    mechanism: Mechanism


class _Lookup(NamedTuple):
    """The rows that read one curve at one gauge."""

    gauge: Gauge
    curve: Curve
    rows: Indices
    scale: Floats
    onset: Floats
    assumed_gain: Floats


def shuffled(count: int, name: str) -> Indices:
    """A fixed permutation for each name: the order of a SplitMix64 stream, which no numpy release can change."""
    state = (np.arange(count, dtype=np.uint64) + np.uint64(zlib.crc32(name.encode()))) * np.uint64(0x9E3779B97F4A7C15)
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state = (state ^ (state >> np.uint64(shift))) * np.uint64(multiplier)
    return np.argsort(state)


class Bank:
    """Arrays here are [row, draw]; those about thresholds are [degraded or failed, row, draw]."""

    def __init__(self, table: Table, motor_count: int) -> None:
        self.table = table
        self.motor_count = motor_count
        self.rows = [
            Row(
                f"{for_motor(component.name, motor)}.{mechanism.name}",
                for_motor(component.name, motor),
                motor,
                mechanism,
            )
            for component in table.components
            for motor in self.motors(component.per_motor)
            for mechanism in table.mechanisms
            if mechanism.component == component.name
        ]
        self.parts: dict[str, slice] = {}
        for index, row in enumerate(self.rows):
            self.parts[row.part] = slice(self.parts.get(row.part, slice(index, None)).start, index + 1)
        self.gauges: dict[str, Gauge] = {}
        self.part_gauges: dict[str, list[str]] = {part: [] for part in self.parts}
        self._lay_out_draws()
        self._lookups = self._group_terms()

    def motors(self, per_motor: bool) -> list[int | None]:
        return list(range(1, self.motor_count + 1)) if per_motor else [None]

    def stress(self, signals: Levels) -> Levels:
        """The factors that these signals measure, by gauge."""
        return {key: level for key, gauge in self.gauges.items() if (level := gauge.read(signals)) is not None}

    def beyond_limits(self, stress: Levels) -> set[str]:
        limits = {key: self.gauges[key].factor.limits for key in stress}
        return {key for key, (low, high) in limits.items() if not low <= stress[key].mean <= high}

    def rates(self, stress: Levels) -> Floats:
        """Exposure per hour. A factor that is absent takes its prior; one beyond the table is held at the edge."""
        rates = self.base_rate.copy()
        for lookup in self._lookups:
            level = stress.get(lookup.gauge.key)
            if level is None:
                rates[lookup.rows] *= lookup.assumed_gain
                continue
            # Rates are convex in stress, so the mean alone would understate wear. Two points keep the spread.
            low, high = lookup.gauge.factor.limits
            points = [min(max(level.mean + side * level.spread, low), high) for side in (-1, 1)]
            gain = lookup.curve.gain(lookup.scale, np.array(points)[:, None, None] - lookup.onset)
            rates[lookup.rows] *= (gain[0] + gain[1]) / 2
        return rates

    def condition(self, exposure: Floats) -> Floats:
        """The critical parameter."""
        result = np.empty_like(exposure)
        for form, rows, sign, start, exponent in self._by_form:
            result[rows] = forms.condition(form, sign, start, exponent, exposure[rows])
        return result + self._wander

    def row_condition(self, row: int, exposure: Floats, wandered: Floats) -> Floats:
        """One row's parameter at exposures [moment, draw], having strayed by these shares of its present wander."""
        course = forms.condition(
            self.rows[row].mechanism.form, self.sign[row], self.start[row], self.exponent[row], exposure
        )
        course += wandered * self._wander[row]
        return course

    def resampled(self, index: Indices, wander: Floats, wander_at_failure: Floats) -> "Bank":
        """With each row's draws chosen by `index`, and its parameter moved off their courses. Not for `rates`."""
        bank = copy.copy(self)
        bank.start, bank.exponent = (np.take_along_axis(array, index, axis=1) for array in (self.start, self.exponent))
        bank._wander = wander
        bank._derive_limits(self._levels - wander_at_failure)
        return bank

    def survival(self, exposure: Floats) -> Floats:
        """The chance that each draw is short of each threshold, integrated over the threshold's uncertainty."""
        last = self._survival.shape[-1] - 1
        position = np.clip((self.condition(exposure) - self._span_low) * self._span_scale * last, 0, last - 1e-9)
        cell = position.astype(np.intp)
        flat = cell + self._survival_offset
        below = self._survival.take(flat)
        chance: Floats = below + (self._survival.take(flat + 1) - below) * (position - cell)
        np.minimum(chance[0], chance[1], out=chance[0])
        return chance

    def _lay_out_draws(self) -> None:
        count = self.table.draw_count
        mechanisms = [row.mechanism for row in self.rows]
        # Each arm takes the part-to-part draws in its own order, so that its parts age independently.
        orders = [np.arange(count) if row.motor is None else shuffled(count, row.name) for row in self.rows]
        per_part = list(zip(mechanisms, orders, strict=True))
        self.sign = np.array([[1.0 if mechanism.rising else -1.0] for mechanism in mechanisms])
        self.exponent = np.array([mechanism.exponent for mechanism in mechanisms])
        self.start = np.array([mechanism.start[order] for mechanism, order in per_part])
        self.base_rate: Floats = np.exp([m.log_rate / m.exponent + m.scatter[order] for m, order in per_part])
        self._wander: Floats = np.zeros((len(self.rows), 1))
        self._levels = np.array([[m.degraded.draws[order], m.failed.draws[order]] for m, order in per_part]).swapaxes(
            0, 1
        )
        self._derive_limits(self._levels)

        thresholds = [[m.degraded for m in mechanisms], [m.failed for m in mechanisms]]
        spans = np.array([[threshold.span for threshold in level] for level in thresholds])
        self._span_low = spans[..., :1]
        self._span_scale = 1 / (spans[..., 1:] - spans[..., :1])
        cdf = np.array([[threshold.cdf for threshold in level] for level in thresholds])
        self._survival = np.where(self.sign > 0, 1 - cdf, cdf)
        self._survival_offset = np.arange(0, cdf.size, cdf.shape[-1]).reshape(2, -1, 1)

    def _derive_limits(self, levels: Floats) -> None:
        self._by_form = [
            (form, rows, self.sign[rows], self.start[rows], self.exponent[rows])
            for form in FORMS
            if len(rows := np.flatnonzero([row.mechanism.form == form for row in self.rows]))
        ]
        self.limit = np.empty(levels.shape)
        """The exposure at which each draw crosses each threshold."""
        for form, rows, sign, start, exponent in self._by_form:
            self.limit[:, rows] = forms.exposure_at(form, sign, start, exponent, levels[:, rows])
        self.limit[0] = self.limit.min(axis=0)

    def _group_terms(self) -> list[_Lookup]:
        factors = {factor.name: factor for factor in self.table.factors}
        groups: dict[tuple[object, ...], tuple[Gauge, Curve, Floats, dict[int, Floats]]] = {}
        for index, row in enumerate(self.rows):
            for term in row.mechanism.terms:
                factor = factors[term.factor]
                gauge = Gauge(factor, row.motor if is_per_motor(factor) else None)
                gauge = self.gauges.setdefault(gauge.key, gauge)
                if gauge.key not in self.part_gauges[row.part]:
                    self.part_gauges[row.part].append(gauge.key)
                onset = term.onset if np.ptp(term.onset) else term.onset[:1]
                key = (gauge.key, term.curve.grid.tobytes(), term.curve.values.tobytes(), onset.tobytes())
                scales = groups.setdefault(key, (gauge, term.curve, onset, {}))[3]
                scales[index] = scales.get(index, 0.0) + term.scale / row.mechanism.exponent
        lookups = []
        for gauge, curve, onset, scales in groups.values():
            scale = np.array(list(scales.values()))
            assumed_gain = curve.gain(scale, gauge.factor.draws - onset)
            lookups.append(_Lookup(gauge, curve, np.array(list(scales)), scale, onset, assumed_gain))
        return lookups
