"""Estimate the diagnosis model's figures from cases, by expectation-maximisation over conjugate posteriors.

What is not known of a case is shared out by the figures so far: whether it was wear, which of a part's faults it was,
whether a failure with no warning was abrupt or was missed, and how many flights missed a fault before one saw it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from edge_agent._diagnosis.model import DiagnosisModel
from edge_agent._pipeline.records import NOTHING
from edge_agent._table.records import Floats
from precompute_server._learning.faults.cases import Case, Experience
from precompute_server._learning.faults.pooling import Estimate, pooled

# What the model's figures are worth. All are assumed.
WORTH_FAULTS = 2.0
"""Of `mtbf_hours` and of `life_hours`: the hours in which the model expects this many faults, or failures."""
WORTH_CASES = 10.0
"""Of `abrupt` and of `detects`."""
WORTH_RUNS = 200.0
"""Of `false_raise`."""
_ROUNDS = 25
_LEAST_SEEN = 0.05  # It bounds the missed flights that one case can stand for.


class Evidence(NamedTuple):
    experience: Experience
    motors: int
    wear_hazards: Sequence[float]
    """For each case, its part's chance an hour of wearing out, just before."""


class Estimates(NamedTuple):
    """By the index of a fault, or of a test."""

    rate: list[Estimate]
    """Of faults beginning, for each hour of one part."""
    abrupt: list[Estimate]
    ripening: list[Estimate]
    """Failures for each hour flown with the fault."""
    fails: dict[tuple[int, int], Estimate]
    """The chance that the test fails, given the fault."""
    false_raise: list[Estimate]
    failure_rates: dict[str, float]
    """By kind of part, the failures an hour that were not wear, with the model's abrupt ones as the prior."""


class _Figures(NamedTuple):
    rate: Floats
    abrupt: Floats
    ripening: Floats
    fails: Floats


class _Vehicle:
    """What does not change from round to round."""

    def __init__(self, model: DiagnosisModel, evidence: Evidence) -> None:
        experience, tests = evidence.experience, model.matrix.tests
        self.experience, self.hazards = experience, evidence.wear_hazards
        parts = np.array([evidence.motors if fault.per_motor else 1 for fault in model.faults])
        self.part_hours, self.flight_hours = experience.clock[-1] * parts, experience.clock[-1] / len(experience.clock)
        self.automatic = np.array([test not in model.instructions for test in tests])
        runs, told = experience.runs(), sum(sortie.passed is not None for sortie in experience.sorties)
        self.runs = np.array([runs[test] for test in tests]) * self.automatic
        self.running = self.runs / told if told else self.automatic * 1.0
        # The agent weighs an alarm on one arm against a false one on that arm, so an arm's test runs once for each.
        self.runs = self.runs * parts[model.matrix.detects.argmax(axis=0)]
        self.results = []
        for case in experience.cases:
            found = experience.results(case) | experience.bench_results(case)
            self.results.append(np.array([[test in found, found.get(test, False)] for test in tests], float).T)

    def alarm_counts(self, tests: Sequence[str]) -> Floats:
        """By test: its false alarms, those with any finding, all of them, and the last two after maintenance."""
        counts = np.zeros((5, len(tests)))
        for alarm in self.experience.alarms:
            told, known = self.experience.sorties[alarm.start].passed is not None, alarm.found is not None
            row = [told and alarm.found == NOTHING, told and known, told, known, known or alarm.serviced]
            counts[:, tests.index(alarm.test)] += row
        return counts


class _Tally(NamedTuple):
    """One vehicle's expected counts, by fault."""

    sudden: Floats
    failures: Floats
    classed: Floats
    """The sudden faults of flights that said which tests ran, since only those can tell abrupt from missed."""
    abrupt: Floats
    ripened: Floats
    hours_to_failure: Floats
    hours_to_repair: Floats
    trials: Floats
    fails: Floats
    unwarned: Floats
    """The share of this vehicle's faults that fail before any alarm."""


def estimate(model: DiagnosisModel, fleet: Sequence[Evidence]) -> Estimates:
    vehicles, matrix = [_Vehicle(model, evidence) for evidence in fleet], model.matrix
    prior = figures = _Figures(
        np.array([1 / fault.mtbf_hours for fault in model.faults]),
        np.array([0.0 if fault.harmless else fault.abrupt for fault in model.faults]),
        np.array([0.0 if fault.harmless else 1 / fault.life_hours for fault in model.faults]),
        matrix.detects * (1 - matrix.non_detect),
    )
    false, judged, raised, known, closed = np.array([v.alarm_counts(matrix.tests) for v in vehicles]).swapaxes(0, 1)
    runs, hours = np.array([v.runs for v in vehicles]), np.array([v.part_hours for v in vehicles])
    # An alarm with no finding is neither true nor false. The flights count only in the share that has findings.
    false_raise = [
        pooled(chance, WORTH_RUNS, false[:, t], runs[:, t] * _share(judged[:, t], raised[:, t]), True)
        for t, chance in enumerate(model.false_raise)
    ]
    noted = np.array([_share(known @ row, closed @ row) for row in matrix.detects])
    for _ in range(_ROUNDS):
        sums = _Tally(*map(np.array, zip(*(_tally(model, v, figures) for v in vehicles), strict=True)))
        counted = hours * (sums.unwarned + (1 - sums.unwarned) * noted)
        rate = _each(prior.rate, WORTH_FAULTS / prior.rate, sums.sudden, counted)
        # Faults that were repaired with no finding were not abrupt either, and did not fail.
        warned = sums.classed - sums.abrupt
        abrupt = _each(prior.abrupt, np.full(len(noted), WORTH_CASES), sums.abrupt, sums.abrupt + warned / noted, True)
        lives = WORTH_FAULTS * np.array([fault.life_hours for fault in model.faults])
        ripening = _each(prior.ripening, lives, sums.ripened, sums.hours_to_failure + sums.hours_to_repair / noted)
        fails = {
            (int(f), int(t)): pooled(prior.fails[f, t], WORTH_CASES, sums.fails[:, f, t], sums.trials[:, f, t], True)
            for f, t in np.argwhere(matrix.detects)
        }
        chances = np.zeros_like(prior.fails)
        for pair, found in fails.items():
            chances[pair] = found.mean
        rates, shares, speeds = (np.array([found.mean for found in row]) for row in (rate, abrupt, ripening))
        figures = _Figures(rates, shares, speeds, chances)
    failure_rates: dict[str, float] = {}
    for fault, found in zip(
        model.faults, _each(prior.rate * prior.abrupt, WORTH_FAULTS / prior.rate, sums.failures, hours), strict=True
    ):
        failure_rates[fault.part] = failure_rates.get(fault.part, 0.0) + found.mean
    return Estimates(rate, abrupt, ripening, fails, false_raise, failure_rates)


def _each(priors: Floats, worths: Floats, counts: Floats, exposures: Floats, is_share: bool = False) -> list[Estimate]:
    return [pooled(*row, is_share) for row in zip(priors.tolist(), worths.tolist(), counts.T, exposures.T, strict=True)]


def _share(some: Floats, whole: Floats) -> float:
    """All of them, until the fleet shows otherwise."""
    return pooled(1.0, 1.0, some, whole, True).mean


def _tally(model: DiagnosisModel, vehicle: _Vehicle, figures: _Figures) -> _Tally:
    # A fault begins at any moment of a flight, and must last to the end of one to be tested.
    seen, pace = 1 - np.prod(1 - figures.fails * vehicle.running, axis=1), figures.ripening * vehicle.flight_hours
    first = np.divide(-np.expm1(-pace), pace, out=np.ones_like(pace), where=pace > 0)
    caught = first * seen / np.maximum(1 - (1 - seen) * np.exp(-pace), 1e-12)
    unwarned = 1 - (1 - figures.abrupt) * caught
    by_fault, by_pair = np.zeros((7, len(pace))), np.zeros((2, *figures.fails.shape))
    experience = vehicle.experience
    for case, hazard, (ran, failed) in zip(experience.cases, vehicle.hazards, vehicle.results, strict=True):
        which, sudden = _causes(model, case, hazard, figures, unwarned)
        told = experience.sorties[case.start].passed is not None
        at_once = 0.0 if case.warned else figures.abrupt / np.maximum(unwarned, 1e-12)
        # The flight of a failure counts for half.
        hours = experience.clock[case.end] - experience.clock[case.start]
        hours = max(hours - case.failed * experience.sorties[case.end].hours / 2, 0.0)
        ripened = case.failed and case.warned
        shares = (sudden, sudden * case.failed, sudden * told, sudden * told * at_once, sudden * ripened)
        by_fault += [*shares, sudden * hours * case.failed, sudden * hours * (not case.failed)]
        # A fault is known only once some test has seen it, so the flights that missed it are added.
        any_fails = np.maximum(1 - np.prod(1 - figures.fails * ran * vehicle.automatic, axis=1), _LEAST_SEEN)
        trials = np.where(vehicle.automatic, ran / any_fails[:, None], ran)
        by_pair += [which[:, None] * trials, np.outer(which, failed)]
    return _Tally._make([*by_fault, *by_pair, unwarned])


def _causes(
    model: DiagnosisModel, case: Case, hazard: float, figures: _Figures, unwarned: Floats
) -> tuple[Floats, Floats]:
    """By fault: the chance that the case was that one, and that it was that one and did not come of wear."""
    harmful = np.array([fault.part == case.part and not fault.harmless for fault in model.faults])
    worn = hazard * harmful * figures.rate / max(float(figures.rate @ harmful), 1e-300)
    sudden = figures.rate * (1 - unwarned if case.warned else unwarned)
    if case.fault:
        fits = np.array(model.matrix.faults) == case.fault
    elif case.warned:
        tests = sorted({model.matrix.tests.index(alarm.test) for alarm in case.alarms})
        fits = harmful * np.prod(figures.fails[:, tests] + 1e-3, axis=1)
    else:
        fits = harmful
    total = max(float(fits @ (sudden + worn)), 1e-300)
    return fits * (sudden + worn) / total, fits * sudden / total
