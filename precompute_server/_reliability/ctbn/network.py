"""The network of Perreault's sections IV and V, and what is observed of it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from edge_agent._diagnosis.dmatrix import DMatrix
from edge_agent._table.records import Floats

# Equation 5 is infinitely fast for a perfect test. Slowing both rates alike keeps the share of time in each state.
_LEAST_VARIANCE = 1e-6


class Evidence(NamedTuple):
    """The test showed this result without a break from start to end. They are equal for one reading."""

    test: int
    failed: bool
    start_hours: float
    end_hours: float


class FaultStates(NamedTuple):
    """A joint distribution of some of the faults."""

    faults: list[int]
    present: Floats
    """[case, fault] of zeros and ones."""
    weights: Floats


@dataclass(frozen=True)
class Network:
    matrix: DMatrix
    failures_per_hour: Floats
    repairs_per_hour: Floats
    response_hours: Floats

    def parents(self, test: int) -> list[int]:
        linked = self.matrix.detects[:, test] + self.matrix.pair_false_alarm[:, test]
        return [int(fault) for fault in np.flatnonzero(linked)]

    def fail_chance(self, faults: list[int], present: Floats, test: int) -> Floats:
        """For each case of some faults, which must include the test's parents."""
        whole, pairs = self.matrix, np.ix_(faults, [test])
        names = tuple(whole.faults[fault] for fault in faults)
        own = whole.non_detect[[test]], whole.false_alarm[[test]], whole.cost[[test]]
        part = DMatrix(names, (whole.tests[test],), whole.detects[pairs], whole.pair_false_alarm[pairs], *own)
        return part.fail_chance(present)[:, 0]

    def transition(self, fault: int, hours: float) -> Floats:
        """The exponential of equation 1: [from, to]."""
        rates = np.array([self.failures_per_hour[fault], self.repairs_per_hour[fault]])
        settled = rates / rates.sum()
        moved = -np.expm1(-rates.sum() * hours) * settled
        stayed = settled[::-1] + settled * np.exp(-rates.sum() * hours)
        return np.array([[stayed[0], moved[0]], [moved[1], stayed[1]]])

    def ambiguity_groups(self) -> list[list[int]]:
        """Faults that reach the same tests."""
        groups: dict[bytes, list[int]] = {}
        for fault, row in enumerate(self.matrix.detects > 0):
            groups.setdefault(row.tobytes(), []).append(fault)
        return [group for group in groups.values() if len(group) > 1]


def leaving_rate(chance: Floats, response_hours: float | Floats) -> Floats:
    """Equation 5: the rate per hour at which a test leaves a result that it shows with this chance."""
    rate: Floats = (1 - chance) / (response_hours * np.maximum(chance * (1 - chance), _LEAST_VARIANCE))
    return rate


def all_states(bits: int) -> Floats:
    """Every row of zeros and ones, in counting order."""
    return (np.arange(1 << bits)[:, None] >> np.arange(bits)[::-1] & 1).astype(float)


def knots(evidence: list[Evidence], at_hours: float) -> list[float]:
    return sorted({0.0, at_hours, *(hours for seen in evidence for hours in (seen.start_hours, seen.end_hours))})


def held(evidence: list[Evidence], start_hours: float, end_hours: float) -> list[Evidence]:
    return [seen for seen in evidence if seen.start_hours <= start_hours and end_hours <= seen.end_hours]
