"""Weigh the explanations of a mismatch, for mechanisms that compete to break one kind of component."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import special

from edge_agent._table.records import Floats
from precompute_server._learning.likelihood import OFFSET, SPEEDS, Course
from precompute_server._learning.population import Population, Priors, speed_kernel

# Assumed. The share of a missing factor is split among the candidates, so trying more of them invents no more.
PRIOR = {"nothing_wrong": 0.7, "sensor_offset": 0.1, "wrong_parameters": 0.1, "missing_factor": 0.1}
_WRONG_AS_WELL = 0.25  # The chance that the parameters are wrong too, given an offset or a missing factor.
_ACCIDENTS_PER_LIFE = 0.02  # Assumed: failures that are not wear, such as a blade strike.
_ROUNDS = 3
_LEAST_COVERAGE = 0.2
_FEWEST_BLAMED = 3.0
_WORTH_MIXING = 0.1


class Verdict(NamedTuple):
    course: Course
    priors: Priors
    populations: dict[str, Population]
    """By extra parameter; "" has none."""
    chances: dict[str, float]
    """By extra parameter."""
    explanations: dict[str, float]
    blamed: float
    """The expected number of the failures that were this mechanism's."""

    def mix(self) -> dict[str, float]:
        """The extra parameters that are probable enough to go into a table."""
        least = min(_WORTH_MIXING, max(self.chances.values()))
        kept = {extra: chance for extra, chance in self.chances.items() if chance >= least}
        return {extra: chance / sum(kept.values()) for extra, chance in kept.items()}


def explain(courses: list[Course], only: Mapping[str, Mapping[str, float]] | None = None) -> list[Verdict]:
    """`only` restricts the extra parameters that are tried, by mechanism.

    A failure's likelihood is the product of all survivals times the sum of all hazards. Each mechanism is fitted in
    turn against the hazards of the others, the likeliest culprit first, as in expectation propagation.
    """
    priors = [Priors(course) for course in courses]
    failed = np.array([life.failed for life in courses[0].lives])
    accidents = accident_rate(courses)
    hazards = np.array([np.divide(*table_chances(course)[1::-1]) for course in courses])
    order = np.argsort([-course.used.sum() for course in courses], kind="stable")

    def rivals(index: int) -> Floats:
        others: Floats = np.delete(hazards, index, axis=0).sum(axis=0) + accidents
        return others

    for _ in range(_ROUNDS - 1 if failed.any() and len(courses) > 1 else 0):
        for index in order:
            hazards[index] = Population(courses[index], priors[index], rivals(index)).hazards()
    verdicts = {}
    for index in order:
        course, others = courses[index], rivals(index)
        plain = Population(course, priors[index], others)
        own = plain.hazards()
        blamed = float((own / (own + others)).sum())
        extras = [e for e in _candidates(course, blamed) if only is None or e in only[course.mechanism.name]]
        populations = {"": plain} | {extra: Population(course, priors[index], others, extra) for extra in extras}
        chances, explanations = _weigh(populations)
        hazards[index] = sum(chance * populations[e].hazards() for e, chance in chances.items() if chance > 1e-3)
        blamed = float((hazards[index] / (hazards[index] + others)).sum())
        verdicts[index] = Verdict(course, priors[index], populations, chances, explanations, blamed)
    return [verdicts[index] for index in range(len(courses))]


def accident_rate(courses: list[Course]) -> float:
    return _ACCIDENTS_PER_LIFE / min(float(np.median(course.life_hours)) for course in courses)


def table_chances(course: Course) -> tuple[Floats, Floats, Floats]:
    """Under the course's own table, each life's chance of surviving and of breaking, and the log of their scale."""
    speeds = course.draw_speeds() + course.mechanism.scatter
    # Smoothed, with the draws pulled in to keep their variance: a few hundred of them leave gaps in the tails.
    blur = max(0.4 * float(speeds.std()), float(SPEEDS[1] - SPEEDS[0]))
    centres = speeds.mean() + (speeds - speeds.mean()) * np.sqrt(1 - 0.4**2)
    shares = speed_kernel(centres, np.array(blur)).mean(axis=1)
    evidence = course.evidence()
    scale = evidence.scale[0].copy()
    scale[[life.hours[0] > 0 for life in course.lives]] -= np.log(evidence.arrived @ shares)
    return evidence.survived[0] @ shares, evidence.broke[0] @ shares, scale


def _candidates(course: Course, blamed: float) -> list[str]:
    readings = [item for item in course.readings if item]
    if not readings and blamed < _FEWEST_BLAMED:
        return []
    extras = [OFFSET] if any(item.inspected.any() for item in readings) else []
    used = {term.factor for term in course.mechanism.terms}
    for name, factor in course.factors.items():
        coverage = course.hours[np.isfinite(course.stress(name)[0])].sum() / course.hours.sum()
        if name not in used and coverage >= _LEAST_COVERAGE and course.centre_and_spread(name)[1] > factor.epsilon / 4:
            extras.append(name)
    return extras


def _weigh(populations: dict[str, Population]) -> tuple[dict[str, float], dict[str, float]]:
    factors = [extra for extra in populations if extra not in ("", OFFSET)]
    logs = list(np.log([PRIOR["nothing_wrong"], PRIOR["wrong_parameters"]]) + populations[""].log_evidence())
    extras = [extra for extra in populations if extra]
    for extra in extras:
        prior = PRIOR["sensor_offset"] if extra == OFFSET else PRIOR["missing_factor"] / len(factors)
        either = special.logsumexp(populations[extra].log_evidence(), b=[1 - _WRONG_AS_WELL, _WRONG_AS_WELL])
        logs.append(np.log(prior) + either)
    right, wrong, *rest = map(float, special.softmax(logs))
    chances = {"": right + wrong} | dict(zip(extras, rest, strict=True))
    return chances, {
        "nothing_wrong": right,
        "sensor_offset": chances.get(OFFSET, 0.0),
        "wrong_parameters": wrong,
        "missing_factor": float(sum(chances[factor] for factor in factors)),
    }
