"""Exact inference in one connected part of the network.

A state is a row of bits: the faults, then the tracked tests. Any other test follows its faults at once, so it only
weights the states. Everything is in logarithms: an interval of evidence can have a likelihood of exp(-1e7).
"""

from itertools import pairwise

import numpy as np
from scipy.special import logsumexp

from edge_agent._table.records import Floats
from firmware_bridge._errors import InputError
from precompute_server._reliability.ctbn.log_expm import log_expm
from precompute_server._reliability.ctbn.network import (
    Evidence,
    FaultStates,
    Network,
    all_states,
    held,
    knots,
    leaving_rate,
)

IMPOSSIBLE = "--evidence: these results cannot happen in this model; check them, or allow false alarms and non-detects"


def solve(
    network: Network, faults: list[int], tracked: list[int], evidence: list[Evidence], at_hours: float
) -> tuple[FaultStates, dict[int, float]]:
    """The faults' joint posterior, and each tracked test's chance of failing."""
    with np.errstate(divide="ignore"):
        chain = _Chain(network, faults, tracked, evidence)
        steps = list(pairwise(knots(evidence, at_hours)))
        forward = chain.start() + chain.observed(0.0)
        for start, end in steps:
            if end <= at_hours:
                forward = chain.carry(forward, start, end, backward=False) + chain.observed(end)
        backward = np.zeros_like(forward)
        for start, end in reversed(steps):
            if start >= at_hours:
                backward = chain.carry(backward + chain.observed(end), start, end, backward=True)
    joint = forward + backward
    if not np.isfinite(joint.max()):
        raise InputError(IMPOSSIBLE)
    weights = np.exp(joint - joint.max())
    weights /= weights.sum()
    cases = FaultStates(faults, all_states(len(faults)), weights.reshape(1 << len(faults), -1).sum(axis=1))
    return cases, {test: float(weights @ chain.shows[test]) for test in tracked}


class _Chain:
    def __init__(self, network: Network, faults: list[int], tracked: list[int], evidence: list[Evidence]) -> None:
        self.network, self.faults, self.evidence = network, faults, evidence
        states = all_states(len(faults) + len(tracked))
        self.present = states[:, : len(faults)]
        self.shows = dict(zip(tracked, states[:, len(faults) :].T, strict=True))
        tests = {*tracked, *(seen.test for seen in evidence)}
        self.fails = {test: network.fail_chance(faults, self.present, test) for test in tests}

    def start(self) -> Floats:
        chance = 1.0 * ~self.present.any(axis=1)
        for test, shown in self.shows.items():
            chance = chance * self._chance(test, shown)
        logs: Floats = np.log(chance)
        return logs

    def observed(self, hours: float) -> Floats:
        logs = np.zeros(len(self.present))
        for seen in self.evidence:
            if seen.start_hours == hours:
                tracked = seen.test in self.shows
                chance = 1.0 * (self.shows[seen.test] == seen.failed) if tracked else self._chance(*seen[:2])
                logs += np.log(chance)
        return logs

    def carry(self, logs: Floats, start: float, end: float, backward: bool) -> Floats:
        holding = held(self.evidence, start, end)
        if holding or self.shows:
            step = log_expm(self._intensities(holding) * (end - start))
            logs = logsumexp((step if backward else step.T) + logs, axis=1)
            return logs - logs.max() if np.isfinite(logs.max()) else logs
        for bit, fault in enumerate(self.faults):
            step = np.log(self.network.transition(fault, end - start))
            step = step.T if backward else step
            split = logs.reshape(1 << bit, 2, -1)
            logs = np.logaddexp(split[:, :1] + step[0, :, None], split[:, 1:] + step[1, :, None]).ravel()
        return logs

    def _chance(self, test: int, failed: Floats | bool) -> Floats:
        return np.where(failed, self.fails[test], 1 - self.fails[test])

    def _intensities(self, holding: list[Evidence]) -> Floats:
        """The amalgamated matrix, without the moves that would break the evidence."""
        network, states = self.network, np.arange(len(self.present))
        rates = [
            np.where(present, network.repairs_per_hour[fault], network.failures_per_hour[fault])
            for fault, present in zip(self.faults, self.present.T, strict=True)
        ]
        lost = np.zeros(len(states))
        for seen in holding:
            lost += leaving_rate(self._chance(seen.test, seen.failed), network.response_hours[seen.test])
        for test, shown in self.shows.items():
            free = all(seen.test != test for seen in holding)
            rates.append(free * leaving_rate(self._chance(test, shown), network.response_hours[test]))
        # A loss that all states share cancels, and would only cost precision.
        matrix = np.diag(lost.min() - lost - sum(rates))
        for bit, rate in enumerate(reversed(rates)):
            matrix[states, states ^ (1 << bit)] = rate
        return matrix
