"""Annealed importance sampling with resampling (Del Moral, Doucet and Jasra, 2006) for a large part of the network.

A particle holds every fault's state at every knot in time. The evidence is switched on by degrees, and after each
degree every fault's path is redrawn given the others, so rare faults appear once the results call for them.
Independent islands of particles give the error. Tests follow their faults at once.
"""

from itertools import pairwise

import numpy as np
from scipy.special import expit, softmax

from edge_agent._table.records import Floats
from firmware_bridge._errors import InputError
from precompute_server._reliability.ctbn.exact import IMPOSSIBLE
from precompute_server._reliability.ctbn.network import Evidence, FaultStates, Network, held, knots, leaving_rate

ISLANDS = 16
_TINY = 1e-30
_INTERVAL_STEPS = 8
_MOST_CELLS = 100_000_000
_GROWTH, _LARGEST_STEP = 1.35, 0.05


def sample(
    network: Network, faults: list[int], evidence: list[Evidence], at_hours: float, samples: int
) -> tuple[FaultStates, Floats]:
    """Weighted cases of the faults, and the standard error of each fault's probability."""
    size = max(2, samples // ISLANDS)
    particles = _Particles(network, faults, evidence, at_hours, size * ISLANDS)
    island_logs = np.zeros(ISLANDS)
    particles.move(0.0)
    for before, power in pairwise(particles.powers()):
        logs = (power - before) * particles.likelihood(particles.silent, slice(None)).sum(axis=0).reshape(ISLANDS, size)
        top = logs.max(axis=1)
        totals = np.exp(logs - top[:, None]).cumsum(axis=1)
        island_logs += top + np.log(totals[:, -1])
        marks = (np.arange(size) + particles.random.random((ISLANDS, 1))) / size * totals[:, -1:]
        chosen = [island * size + totals[island].searchsorted(marks[island]) for island in range(ISLANDS)]
        particles.paths = np.take(particles.paths, np.concatenate(chosen), axis=2)
        particles.move(power)
    if not particles.possible():
        raise InputError(IMPOSSIBLE)
    shares = softmax(island_logs)
    present = particles.paths[:, particles.times.index(at_hours)].T.astype(float)
    means = present.reshape(ISLANDS, size, -1).mean(axis=1)
    # The unweighted spread stays honest when one island takes nearly all the weight.
    error = np.sqrt((means.var(axis=0, ddof=1) + 1 / size**2) * (shares @ shares))
    return FaultStates(faults, present, np.repeat(shares / size, size)), error


def _grid(network: Network, faults: list[int], evidence: list[Evidence], at_hours: float) -> list[float]:
    times = knots(evidence, at_hours)
    if network.repairs_per_hour[faults].any():
        spans = [span for span in pairwise(times) if held(evidence, *span)]
        times += [float(hours) for span in spans for hours in np.linspace(*span, _INTERVAL_STEPS + 1)]
    return sorted(set(times))


class _Particles:
    """`paths` is [fault, knot, particle]. `silent` is [reading, particle]: the logarithm of equation 4."""

    def __init__(self, network: Network, faults: list[int], evidence: list[Evidence], at: float, count: int) -> None:
        self.random = np.random.default_rng(0)
        self.times = times = _grid(network, faults, evidence, at)
        readings = []
        for seen in evidence:
            inside = [knot for knot, hours in enumerate(times) if seen.start_hours <= hours <= seen.end_hours]
            gaps = [0.0, *np.diff([times[knot] for knot in inside]), 0.0]
            for knot, around in zip(inside, pairwise(gaps), strict=True):
                readings.append((knot, seen.test, seen.failed, knot == inside[0], sum(around) / 2))
        if count * (len(faults) * len(times) / 8 + 4 * len(readings)) > _MOST_CELLS:
            raise InputError("--samples: so many results would take over 1 GB; lower it, or give fewer results")
        self.knot, tests, failed, first, dwell = map(np.array, zip(*readings, strict=True))
        self.first, self.dwell_hours = first[:, None], dwell[:, None]
        self.response_hours = network.response_hours[tests, None]
        matrix = network.matrix
        self.if_silent = np.where(failed, matrix.false_alarm[tests], 1 - matrix.false_alarm[tests])[:, None]
        self.if_reached = np.where(failed, 1 - matrix.non_detect[tests], matrix.non_detect[tests])[:, None]
        pairs = np.ix_(np.array(faults), tests)
        quiet = np.log(np.maximum(1 - matrix.pair_false_alarm[pairs], _TINY))
        self.base = quiet.sum(axis=0)
        self.effect = np.log(np.maximum(1 - matrix.detects[pairs], _TINY)) - quiet
        steps = [[network.transition(fault, hours) for hours in np.diff([0, *times])] for fault in faults]
        self.steps = np.log(np.maximum(steps, 1e-300))
        self.steps[self.steps < -690] = -1e30
        self.paths = np.zeros((len(faults), len(times), count), dtype=bool)
        self._recount()

    def powers(self) -> list[float]:
        extremes = np.tile([0.0, np.log(_TINY)], (len(self.knot), 1))
        powers = [0.0, 1 / max(float(np.ptp(self.likelihood(extremes, slice(None)), axis=1).sum()), 1 / _LARGEST_STEP)]
        while powers[-1] < 1:
            powers.append(min(powers[-1] * _GROWTH, powers[-1] + _LARGEST_STEP, 1.0))
        return [*powers, 1.0, 1.0]

    def likelihood(self, silent: Floats, rows: slice | np.ndarray) -> Floats:
        chance = self._chance(silent, rows)
        logs: Floats = self.first[rows] * np.log(np.maximum(chance, _TINY))
        if self.dwell_hours[rows].any():
            logs -= self.dwell_hours[rows] * leaving_rate(chance, self.response_hours[rows])
        return logs

    def possible(self) -> bool:
        self._recount()
        return bool((self._chance(self.silent, slice(None)) > 10 * _TINY).all(axis=0).any())

    def move(self, power: float) -> None:
        self._recount()
        links = 1.0 * (self.effect != 0)
        for fault in range(len(self.paths)):
            self._redraw(fault, power)
            likeness = 1 / (1 + np.abs(links - links[fault]).sum(axis=1)) ** 3
            likeness[fault] = 1e-300
            self._swap(fault, int(self.random.choice(len(links), p=likeness / likeness.sum())), power)

    def _chance(self, silent: Floats, rows: slice | np.ndarray) -> Floats:
        share = np.exp(np.clip(silent, -100, 0))
        chance: Floats = self.if_silent[rows] * share + self.if_reached[rows] * (1 - share)
        return chance

    def _recount(self) -> None:
        self.silent = np.empty((len(self.knot), self.paths.shape[2]))
        for knot in np.unique(self.knot):
            rows = self.knot == knot
            self.silent[rows] = self.base[rows, None] + self.effect[:, rows].T @ self.paths[:, knot]

    def _redraw(self, fault: int, power: float) -> None:
        """A Gibbs step for a whole path: filter backwards, then draw forwards."""
        rows = np.flatnonzero(self.effect[fault])
        effect, knot, path = self.effect[fault, rows, None], self.knot[rows], self.paths[fault]
        without = self.silent[rows] - effect * path[knot]
        gain = self.likelihood(without + effect, rows) - self.likelihood(without, rows)
        odds = power * (np.arange(len(path))[:, None] == knot) @ gain
        steps = self.steps[fault]
        for now in range(len(path) - 1, 1, -1):
            absent, present = (np.logaddexp(step[0], step[1] + odds[now]) for step in steps[now])
            odds[now - 1] += present - absent
        for now in range(1, len(path)):
            prior = steps[now, :, 1] - steps[now, :, 0]
            chance = expit(odds[now] + np.where(path[now - 1], prior[1], prior[0]))
            path[now] = self.random.random(len(chance)) < chance
        self.silent[rows] = without + effect * path[knot]

    def _swap(self, one: int, other: int, power: float) -> None:
        """A Metropolis step between rival explanations, which single changes reach only through unlikely states."""
        differ = np.flatnonzero((self.paths[one] != self.paths[other]).any(axis=0))
        mine, theirs = self.paths[one][:, differ].astype(int), self.paths[other][:, differ].astype(int)
        contrast = self.effect[one] - self.effect[other]
        rows = np.flatnonzero(contrast)
        old = self.silent[np.ix_(rows, differ)]
        new = old + contrast[rows, None] * (theirs - mine)[self.knot[rows]]
        gain = power * (self.likelihood(new, rows) - self.likelihood(old, rows)).sum(axis=0)
        prior, now = self.steps[one] - self.steps[other], np.arange(1, len(mine))[:, None]
        gain += (prior[now, theirs[:-1], theirs[1:]] - prior[now, mine[:-1], mine[1:]]).sum(axis=0)
        taken = -self.random.exponential(size=len(differ)) < gain
        self.paths[one][:, differ[taken]], self.paths[other][:, differ[taken]] = theirs[:, taken], mine[:, taken]
        self.silent[np.ix_(rows, differ[taken])] = new[:, taken]
