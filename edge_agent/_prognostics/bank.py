"""A table laid out for one vehicle: a row for each mechanism of each part, a column for each draw."""

import copy
import zlib
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from edge_agent._prognostics import forms
from edge_agent._prognostics.rates import Lookup, Rates
from edge_agent._prognostics.signals import Gauge, Levels, for_motor, is_per_motor
from edge_agent._table.records import FORMS, Curve, Floats, Mechanism, Table

Indices = NDArray[np.intp]


class Row(NamedTuple):
    name: str
    """As in "rotor.2.fatigue"."""
    part: str
    motor: int | None
    mechanism: Mechanism


def motor_numbers(count: int, skipped: Sequence[int]) -> list[int]:
    """The autopilot's numbers: 1, 2 and 4 for three motors that skip 3."""
    return [motor for motor in range(1, count + len(skipped) + 1) if motor not in skipped][:count]


def shuffled(count: int, name: str) -> Indices:
    """A fixed permutation for each name: the order of a SplitMix64 stream, which no numpy release can change."""
    state = (np.arange(count, dtype=np.uint64) + np.uint64(zlib.crc32(name.encode()))) * np.uint64(0x9E3779B97F4A7C15)
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state = (state ^ (state >> np.uint64(shift))) * np.uint64(multiplier)
    return np.argsort(state)


class TrajectoryBank:
    """Arrays here are [row, draw]; those about thresholds are [degraded or failed, row, draw]."""

    def __init__(self, table: Table, motor_count: int, skipped_motors: Sequence[int] = ()) -> None:
        self.table = table
        self.motor_count, self.skipped_motors = motor_count, list(skipped_motors)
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
        self.measured: Collection[int] = ()
        """The rows whose draws were chosen by their own part's measurements."""
        self._lay_out_draws()
        self.rates = Rates(self.base_rate, self._group_terms()).at

    def motors(self, per_motor: bool) -> list[int | None]:
        return [*motor_numbers(self.motor_count, self.skipped_motors)] if per_motor else [None]

    def stress(self, signals: Levels) -> Levels:
        """The factors that these signals measure, by gauge."""
        return {key: level for key, gauge in self.gauges.items() if (level := gauge.read(signals)) is not None}

    def beyond_limits(self, stress: Levels) -> set[str]:
        return {
            key
            for key, (mean, _) in stress.items()
            if not (ends := self.gauges[key].factor.limits)[0] <= mean <= ends[1]
        }

    def condition(self, exposure: Floats) -> Floats:
        """The critical parameter."""
        result = np.empty_like(exposure)
        for form, rows in self._members.items():
            result[rows] = forms.condition(form, self.sign[rows], self.start[rows], self.exponent[rows], exposure[rows])
        return result + self._wander

    def row_condition(self, row: int, exposure: Floats, wandered: Floats) -> Floats:
        """One row's parameter at exposures [moment, draw], having strayed by these shares of its present wander."""
        course = forms.condition(
            self.rows[row].mechanism.form, self.sign[row], self.start[row], self.exponent[row], exposure
        )
        course += wandered * self._wander[row]
        return course

    def resampled(
        self, index: Indices, wander: Floats, wander_at_failure: Floats, measured: Collection[int]
    ) -> "TrajectoryBank":
        """With draws chosen by a flat `index`, and its parameter moved off their courses. Not for `rates`."""
        bank = copy.copy(self)
        bank.start, bank.exponent = self.start.take(index), self.exponent.take(index)
        bank.scatter, bank.measured = self.scatter.take(index), measured
        bank._wander, bank.wander_at_failure = wander, wander_at_failure
        bank._derive_limits(self._levels - wander_at_failure)
        return bank

    def survival(self, exposure: Floats) -> Floats:
        """The chance that each draw is short of each threshold, integrated over the threshold's uncertainty."""
        chance = np.ones((2, *exposure.shape))
        rows, at_risk = self.survival_at_risk(exposure)
        chance[:, rows] = at_risk
        return chance

    def survival_at_risk(self, exposure: Floats) -> tuple[Indices, Floats]:
        """The same for just the rows that have a draw within reach of a threshold. For most of a life, few have."""
        rows = np.flatnonzero((exposure >= self._reach).any(axis=1))
        condition = self._wander.take(rows, 0) + np.zeros((1, exposure.shape[1]))
        for form, members in self._members.items():
            chosen = members[rows]
            if len(own := rows[chosen]):
                course = (array.take(own, 0) for array in (self.sign, self.start, self.exponent, exposure))
                condition[chosen] += forms.condition(form, *course)
        last = self._survival.shape[-1] - 1
        position = (condition - self._span_low.take(rows, 1)) * self._cells_per_unit.take(rows, 1)
        np.minimum(np.maximum(position, 0, out=position), last - 1e-9, out=position)
        cell = position.astype(np.intp)
        position -= cell
        cell += self._survival_offset.take(rows, 1)
        chance: Floats = self._survival.take(cell) + self._survival_slope.take(cell) * position
        np.minimum(chance[0], chance[1], out=chance[0])
        return rows, chance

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
        self.scatter = np.array([mechanism.scatter[order] for mechanism, order in per_part])
        self._wander: Floats = np.zeros((len(self.rows), 1))
        self.wander_at_failure = self._wander
        levels = np.array([[m.degraded.draws[order], m.failed.draws[order]] for m, order in per_part])
        self._levels = levels.swapaxes(0, 1)
        used = {mechanism.form for mechanism in mechanisms}
        self._members = {form: np.array([m.form == form for m in mechanisms]) for form in FORMS if form in used}

        thresholds = [[m.degraded for m in mechanisms], [m.failed for m in mechanisms]]
        spans = np.array([[threshold.span for threshold in level] for level in thresholds])
        cdf = np.array([[threshold.cdf for threshold in level] for level in thresholds])
        self._span_low = spans[..., :1]
        self._cells_per_unit = (cdf.shape[-1] - 1) / (spans[..., 1:] - spans[..., :1])
        self._nearest = np.where(self.sign > 0, spans[..., :1].min(axis=0), spans[..., 1:].max(axis=0))
        self._survival = np.where(self.sign > 0, 1 - cdf, cdf)
        self._survival_slope = np.diff(self._survival, append=0)
        self._survival_offset = np.arange(0, cdf.size, cdf.shape[-1]).reshape(2, -1, 1)
        self._derive_limits(self._levels)

    def _derive_limits(self, levels: Floats) -> None:
        self.limit = self._exposure_at(levels)
        """The exposure at which each draw crosses each threshold."""
        self.limit[0] = self.limit.min(axis=0)
        self._reach = self._exposure_at((self._nearest - self._wander)[None])[0]

    def _exposure_at(self, levels: Floats) -> Floats:
        exposure = np.empty((len(levels), *self.start.shape))
        for form, rows in self._members.items():
            exposure[:, rows] = forms.exposure_at(
                form, self.sign[rows], self.start[rows], self.exponent[rows], levels[:, rows]
            )
        return exposure

    def _group_terms(self) -> list[Lookup]:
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
        return [Lookup(*group) for group in groups.values()]
