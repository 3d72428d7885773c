"""Split the network into parts that the evidence leaves independent, and solve each in the best way that fits."""

import math
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from edge_agent._table.records import Floats
from precompute_server._reliability.ctbn.exact import solve
from precompute_server._reliability.ctbn.network import Evidence, FaultStates, Network
from precompute_server._reliability.ctbn.sampling import sample

SAMPLES = 4000
# Limits in bits of state, each worth seconds at most: all tests tracked, a matrix exponential, one vector.
_FULL_BITS, _DENSE_BITS, _VECTOR_BITS = 7, 10, 16
_JOINT_CASES = 1 << 16
_DRAWS = 20_000
# A test lags by at most a quarter of its response time: under these limits, by 2.5e-5 and exp(-20) in probability.
_QUICK, _SETTLING_RESPONSES = 1e-4, 5
# Below this, the standard error of an even chance is over 0.035.
_FEW_SAMPLES = 200


@dataclass
class Posterior:
    errors: Floats
    parts: list[FaultStates] = field(default_factory=list)
    lagging: dict[int, float] = field(default_factory=dict)
    """The chance of failing, for the tests whose own state was followed."""
    effective_samples: float | None = None
    warnings: list[str] = field(default_factory=list)

    def marginals(self) -> Floats:
        chances = np.zeros(len(self.errors))
        for part in self.parts:
            chances[part.faults] = part.weights @ part.present
        return chances.clip(0, 1)

    def joint(self, faults: list[int]) -> tuple[FaultStates, bool]:
        """Cases of these faults, in any order, and whether there were so many that they had to be drawn."""
        parts = [_marginal(part, faults) for part in self.parts if set(part.faults) & set(faults)]
        if not parts:
            return FaultStates([], np.zeros((1, 0)), np.ones(1)), False
        sizes = [len(part.weights) for part in parts]
        drawn = math.prod(sizes) > _JOINT_CASES
        picks = [] if drawn else list(np.indices(sizes).reshape(len(sizes), -1))
        weights = np.ones(_DRAWS if drawn else math.prod(sizes))
        random = np.random.default_rng(0)
        for number, part in enumerate(parts):
            if drawn:
                # About one part in each draw is uniform, so that rare faults are seen.
                proposal = (part.weights * len(parts) + 1 / sizes[number]) / (len(parts) + 1)
                picks.append(random.choice(sizes[number], _DRAWS, p=proposal))
                weights /= proposal[picks[number]]
            weights *= part.weights[picks[number]]
        present = np.hstack([part.present[pick] for part, pick in zip(parts, picks, strict=True)])
        return FaultStates([fault for part in parts for fault in part.faults], present, weights / weights.sum()), drawn


def infer(network: Network, evidence: list[Evidence], at_hours: float, samples: int = SAMPLES) -> Posterior:
    """Evidence on one test must not overlap. Raises InputError if it is impossible."""
    posterior = Posterior(np.zeros(len(network.matrix.faults)))
    slow = {test for test in range(len(network.matrix.tests)) if _lags(network, test, evidence, at_hours)}
    observed = {seen.test for seen in evidence}
    ignored = set()
    for faults, tests in _components(network, observed):
        own = [seen for seen in evidence if seen.test in tests]
        tracked = sorted(tests if len(faults) + len(tests) <= _FULL_BITS else tests & slow)
        dense = any(seen.end_hours > seen.start_hours for seen in own)
        if len(faults) + len(tracked) > _DENSE_BITS:
            ignored |= set(tracked)
            tracked = []
        if len(faults) <= (_DENSE_BITS if dense else _VECTOR_BITS):
            cases, lagging = solve(network, faults, tracked, own, at_hours)
            posterior.parts.append(cases)
            posterior.lagging |= lagging
            continue
        _add_sampled(posterior, *sample(network, faults, own, at_hours, samples))
        if dense and network.repairs_per_hour[faults].any():
            posterior.warnings.append("With repair, sampled intervals are checked in 8 steps; the error omits that.")
    for test in sorted(slow - observed):
        faults, tests = next(part for part in _components(network, observed | {test}) if test in part[1])
        if len(faults) + len(tests & slow) > _DENSE_BITS:
            ignored.add(test)
        else:
            own = [seen for seen in evidence if seen.test in tests]
            posterior.lagging[test] = solve(network, faults, sorted(tests & slow), own, at_hours)[1][test]
    if ignored:
        names = ", ".join(network.matrix.tests[test] for test in sorted(ignored))
        posterior.warnings.append(f"The network is too large to follow the lag of {names}: taken to respond at once.")
    return posterior


def _add_sampled(posterior: Posterior, cases: FaultStates, errors: Floats) -> None:
    posterior.parts.append(cases)
    posterior.errors[cases.faults] = errors
    # As many independent draws would give the worst of the errors for an even chance.
    effective = float(min(1 / (cases.weights @ cases.weights), 0.25 / errors.max() ** 2))
    posterior.effective_samples = min(effective, posterior.effective_samples or math.inf)
    if effective < _FEW_SAMPLES:
        posterior.warnings.append(f"The effective sample is only {effective:.0f}, too few to trust; raise --samples.")


def _lags(network: Network, test: int, evidence: list[Evidence], at_hours: float) -> bool:
    response, parents = network.response_hours[test], network.parents(test)
    if response * (network.failures_per_hour + network.repairs_per_hour)[parents].max(initial=0) > _QUICK:
        return True
    own = sorted((seen.start_hours, seen.end_hours) for seen in evidence if seen.test == test)
    gaps = [later[0] - earlier[1] for earlier, later in pairwise(own)]
    gaps += [max(start - at_hours, at_hours - end) for start, end in own]
    return any(0 < gap < _SETTLING_RESPONSES * response for gap in gaps)


def _components(network: Network, tests: set[int]) -> list[tuple[list[int], set[int]]]:
    parts: list[tuple[list[int], set[int]]] = [([fault], set()) for fault in range(len(network.matrix.faults))]
    for test in sorted(tests):
        parents = set(network.parents(test))
        joined = [part for part in parts if parents.intersection(part[0])]
        parts = [part for part in parts if parents.isdisjoint(part[0])]
        faults = sorted(fault for part in joined for fault in part[0])
        parts.append((faults, {test}.union(*(part[1] for part in joined))))
    return parts


def _marginal(part: FaultStates, faults: list[int]) -> FaultStates:
    columns = [column for column, fault in enumerate(part.faults) if fault in faults]
    present = part.present[:, columns]
    packed = np.ascontiguousarray(np.packbits(present > 0, axis=1))
    _, first, inverse = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), return_index=True, return_inverse=True)
    weights = np.bincount(inverse, part.weights).astype(float)
    return FaultStates([part.faults[column] for column in columns], present[first], weights)
