"""The continuous-time fault network that the agent keeps: which faults are present on each arm, and on the rest.

Faults begin at their own rates, and tests see them through the D-matrix. A fault that has not yet ended in a failure
becomes less likely as the vehicle flies on. Each arm has a joint distribution of its faults, and so has the rest of
the vehicle. A test that spans several of them is handled by belief propagation, which is exact for any one test.
"""

from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from edge_agent._diagnosis.model import DiagnosisModel
from edge_agent._prognostics.bank import Indices
from edge_agent._prognostics.signals import for_motor
from edge_agent._table.records import Floats

REST = 0
"""Stands in place of a motor's number for the faults that belong to no arm."""
_MOST_AT_ONCE = 3
_SWEEPS = 3
_NEGLIGIBLE = 1e-12
Chances = dict[tuple[int, int], float]
"""By motor (or `REST`) and index of the fault."""


class Result(NamedTuple):
    test: str
    failed: bool
    motor: int | None = None
    """None for a test of the whole vehicle."""
    raised: bool = False
    """It failed by raising an alarm, which is far surer than a symptom."""


class _States:
    """The combinations of some faults, with the empty one first."""

    def __init__(self, model: DiagnosisModel, faults: list[int]) -> None:
        self.faults, matrix = faults, model.matrix
        cases = [case for size in range(_MOST_AT_ONCE + 1) for case in combinations(faults, size)]
        row = {case: index for index, case in enumerate(cases)}
        self.labels = ["+".join(sorted(matrix.faults[fault] for fault in case)) for case in cases]
        self.present = np.array([[fault in case for fault in faults] for case in cases], float).reshape(len(cases), -1)
        self.gaining = {f: np.array([row.get(tuple(sorted({*case, f})), row[case]) for case in cases]) for f in faults}
        self.losing = {
            f: np.array([row[tuple(other for other in case if other != f)] for case in cases]) for f in faults
        }
        unseen, quiet = (np.log(np.maximum(1 - p[faults], 1e-300)) for p in (matrix.detects, matrix.pair_false_alarm))
        self.silent = np.exp(self.present @ unseen + (1 - self.present) @ quiet).T
        """[test, case]: the chance that none of these faults reaches the test."""
        self.linked = (matrix.detects[faults] + matrix.pair_false_alarm[faults]).sum(axis=0) > 0


class FaultNetwork:
    def __init__(self, model: DiagnosisModel, motors: Sequence[int], stored: Mapping[str, Mapping[str, float]]) -> None:
        """`stored` is from `store`, perhaps under another table: a fault that this one does not know is dropped."""
        self.model = model
        arm, rest = (
            _States(model, [index for index, fault in enumerate(model.faults) if fault.per_motor == per_motor])
            for per_motor in (True, False)
        )
        self._states = {REST: rest} | dict.fromkeys(motors, arm)
        self._weights = {}
        for group, states in self._states.items():
            names, weights = {model.matrix.faults[fault] for fault in states.faults}, np.zeros(len(states.labels))
            for label, weight in stored.get(str(group), {"": 1.0}).items():
                weights[states.labels.index("+".join(sorted(names.intersection(label.split("+")))))] += weight
            self._weights[group] = weights / weights.sum()

    def store(self) -> dict[str, dict[str, float]]:
        return {
            str(group): {
                label: w
                for label, w in zip(states.labels, self._weights[group].tolist(), strict=True)
                if w > _NEGLIGIBLE
            }
            for group, states in self._states.items()
        }

    def part(self, group: int, fault: int) -> str:
        return for_motor(self.model.faults[fault].part, group or None)

    def slots(self) -> list[tuple[int, int]]:
        return [(group, fault) for group, states in self._states.items() for fault in states.faults]

    def expose(self, chances: Chances) -> None:
        """Each of these faults begins with that chance."""
        for (group, fault), chance in chances.items():
            self._move(group, self._states[group].gaining[fault], chance)

    def repair(self, slots: Iterable[tuple[int, int]]) -> None:
        for group, fault in slots:
            self._move(group, self._states[group].losing[fault], 1.0)

    def survive(self, hours: float) -> None:
        """The vehicle has flown for this long without a failure."""
        for group, states in self._states.items():
            faults = [self.model.faults[fault] for fault in states.faults]
            rates = np.array([0.0 if fault.harmless else 1 / fault.life_hours for fault in faults])
            weights = self._weights[group] * np.exp(-np.minimum(states.present @ rates * hours, 50))
            self._weights[group] = weights / weights.sum()

    def observe(self, results: Sequence[Result], spared: Iterable[int] = ()) -> None:
        """The `spared` groups stay as they are."""
        self._weights = self._given(results) | {
            group: self._weights[group] for group in spared if group in self._weights
        }

    def chances(self, results: Sequence[Result] = ()) -> Chances:
        """Of each fault being present, given these results as well. They are not kept."""
        return {
            (group, fault): chance
            for group, weights in self._given(results).items()
            for fault, chance in zip(
                self._states[group].faults, (weights @ self._states[group].present).tolist(), strict=True
            )
        }

    def groups_seen_by(self, test: str, motor: int | None) -> list[int]:
        if test not in self.model.matrix.tests:
            return []
        index = self.model.matrix.tests.index(test)
        return [
            g for g, states in self._states.items() if states.linked[index] and (motor is None or g in (REST, motor))
        ]

    def _move(self, group: int, to: Indices, share: float) -> None:
        weights = self._weights[group]
        self._weights[group] = weights * (1 - share) + np.bincount(to, weights * share, len(weights))

    def _given(self, results: Sequence[Result]) -> dict[int, Floats]:
        matrix, weights = self.model.matrix, dict(self._weights)
        known = sorted((result for result in results if result.test in matrix.tests), key=lambda result: result.failed)
        sent: dict[tuple[int, int], Floats] = {}
        for _ in range(_SWEEPS if any(result.failed for result in known) else 1):
            for number, result in enumerate(known):
                test, groups = matrix.tests.index(result.test), self.groups_seen_by(result.test, result.motor)
                false = (self.model.false_raise if result.raised else matrix.false_alarm)[test]
                without = {group: weights[group] / sent.get((number, group), 1.0) for group in groups}
                silent = {g: float(w @ self._states[g].silent[test] / w.sum()) + 1e-300 for g, w in without.items()}
                for group in groups:
                    unseen = self._states[group].silent[test] * np.prod([silent[g] for g in groups if g != group])
                    fails = (1 - matrix.non_detect[test]) * (1 - unseen) + false * unseen
                    sent[number, group] = fails if result.failed else 1 - fails
                    product = without[group] * sent[number, group]
                    weights[group] = product / product.sum()
        return weights
