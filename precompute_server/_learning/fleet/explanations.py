"""Weigh the explanations of a mismatch, for mechanisms that compete to break one kind of component."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import special

from edge_agent._table.records import Floats
from precompute_server._learning.fleet.likelihood import OFFSET, SPEEDS, NominalWear
from precompute_server._learning.fleet.marginal import VehicleLikelihood, speed_shares
from precompute_server._learning.fleet.prior import TablePrior
from precompute_server._learning.population import Populations, infer

# Assumed. The share of a missing factor is split among the candidates, so trying more of them invents no more.
PRIOR = {"nothing_wrong": 0.7, "sensor_offset": 0.1, "wrong_parameters": 0.1, "missing_factor": 0.1}
_WRONG_AS_WELL = 0.25  # The chance that the parameters are wrong too, given an offset or a missing factor.
_ACCIDENTS_PER_LIFE = 0.02  # Assumed: failures that are not wear, such as a blade strike.
_ROUNDS = 3
_LEAST_COVERAGE = 0.2
_FEWEST_BLAMED = 3.0
_WORTH_MIXING = 0.1
FEW_VEHICLES = 2  # So many may be odd for reasons of their own, and happen to share a climate or a gauge.
_SAME_SIGN = 0.9  # How sure the other vehicles must be of an effect's direction.
_LEAST_INFORMATION = 0.25  # In nats. Data that say less than this about the rate cannot say what it depends on.


class Hypothesis:
    """One mechanism's population, learnt on the assumption of this effect: nothing, OFFSET or a missing factor."""

    def __init__(self, wear: NominalWear, rivals: Floats, effect: str, max_steps: int) -> None:
        likelihood, prior = VehicleLikelihood(wear, rivals, effect), TablePrior(wear, effect)
        self.posterior = posterior = infer(likelihood, prior, max_steps)
        self.draws, self.convergence = posterior.draws, posterior.convergence
        self.log_evidence = prior.log_evidence(posterior)
        self.information = prior.information(posterior)
        self.hazards = likelihood.hazards(posterior.draws)

    def fits(self) -> Floats:
        """The mean log-likelihood of each vehicle."""
        return np.asarray(
            self.posterior.likelihood(self.draws.take(np.arange(0, len(self.draws.mean), 8))).mean(axis=0)
        )


class Assessment(NamedTuple):
    wear: NominalWear
    hypotheses: dict[str, Hypothesis]
    """By effect; "" has none."""
    chances: dict[str, float]
    """By effect."""
    explanations: dict[str, float]
    blamed: float
    """The expected number of the failures that were this mechanism's."""
    unproven: frozenset[str]
    """Effects that are possible, but that a few vehicles which differ for other reasons could mimic."""

    def finds_fault(self) -> bool:
        """Whether the table is more likely wrong than right, leaving aside what is unproven."""
        return 2 * self.explanations["nothing_wrong"] < sum(self._allowed().values())

    def _allowed(self) -> dict[str, float]:
        return {effect: chance for effect, chance in self.chances.items() if effect not in self.unproven}

    def mix(self) -> dict[str, float]:
        """The effects that may go into a table. Without any, the scatter between vehicles takes up what they did."""
        kept = {effect: chance for effect, chance in self._allowed().items() if chance >= _WORTH_MIXING} or {"": 1.0}
        return {effect: chance / sum(kept.values()) for effect, chance in kept.items()}

    def pooled(self) -> Populations:
        """Draws of those hypotheses in proportion. There is an effect for each, which is zero in the others' draws."""
        parts = []
        for column, (effect, share) in zip(np.eye(len(self.mix())), self.mix().items(), strict=True):
            draws = self.hypotheses[effect].draws
            draws = draws.take(np.linspace(0, len(draws.mean) - 1, round(share * len(draws.mean))).astype(int))
            parts.append(draws._replace(effects=np.outer(draws.effects.sum(axis=1), column)))
        return Populations(*map(np.concatenate, zip(*parts, strict=True)))


def explain(
    wears: list[NominalWear],
    max_steps: int,
    only: Mapping[str, Mapping[str, float]] | None = None,
    sudden_rate: float = 0.0,
) -> list[Assessment]:
    """`only` restricts the effects that are tried, by mechanism, to some that are already proven.

    A failure's likelihood is the product of all survivals times the sum of all hazards. Each mechanism is fitted in
    turn against the hazards of the others, the likeliest culprit first, as in expectation propagation.
    """
    failed = np.array([life.failed for life in wears[0].lives])
    accidents = accident_rate(wears, sudden_rate)
    hazards = np.array([np.divide(*table_chances(wear)[1::-1]) for wear in wears])
    order = np.argsort([-wear.used.sum() for wear in wears], kind="stable")

    def rivals(index: int) -> Floats:
        others: Floats = np.delete(hazards, index, axis=0).sum(axis=0) + accidents
        return others

    for _ in range(_ROUNDS - 1 if failed.any() and len(wears) > 1 else 0):
        for index in order:
            hazards[index] = Hypothesis(wears[index], rivals(index), "", max_steps).hazards
    assessments = {}
    for index in order:
        wear, others = wears[index], rivals(index)
        plain = Hypothesis(wear, others, "", max_steps)
        blamed = float((plain.hazards / (plain.hazards + others)).sum())
        effects = [e for e in _candidates(wear, plain, blamed) if only is None or e in only[wear.mechanism.name]]
        hypotheses = {"": plain} | {effect: Hypothesis(wear, others, effect, max_steps) for effect in effects}
        chances, explanations = _weigh(hypotheses)
        hazards[index] = sum(chance * hypotheses[e].hazards for e, chance in chances.items())
        blamed = float((hazards[index] / (hazards[index] + others)).sum())
        probable = [effect for effect in effects if only is None and chances[effect] >= _WORTH_MIXING]
        unproven = frozenset(
            effect for effect in probable if chances[""] > 0.5 or not _is_widespread(hypotheses[effect], plain)
        )
        assessments[index] = Assessment(wear, hypotheses, chances, explanations, blamed, unproven)
    return [assessments[index] for index in range(len(wears))]


def accident_rate(wears: list[NominalWear], sudden_rate: float) -> float:
    return max(sudden_rate, _ACCIDENTS_PER_LIFE / min(float(np.median(wear.life_hours)) for wear in wears))


def table_chances(wear: NominalWear) -> tuple[Floats, Floats, Floats]:
    """Under the mechanism's own table, each life's chance of surviving and of breaking, and the log of their scale."""
    speeds = wear.draw_speeds() + wear.mechanism.scatter
    # Smoothed, with the draws pulled in to keep their variance: a few hundred of them leave gaps in the tails.
    blur = max(0.4 * float(speeds.std()), float(SPEEDS[1] - SPEEDS[0]))
    centres = speeds.mean() + (speeds - speeds.mean()) * np.sqrt(1 - 0.4**2)
    shares = speed_shares(centres, np.array([blur])).mean(axis=0)
    speed_table = wear.speed_table()
    scale = speed_table.scale[0].copy()
    scale[[life.hours[0] > 0 for life in wear.lives]] -= np.log(speed_table.arrived @ shares)
    return speed_table.survived[0] @ shares, speed_table.broke[0] @ shares, scale


def _is_widespread(effect: Hypothesis, plain: Hypothesis) -> bool:
    """Whether the fleet still shows the effect without the few vehicles that speak for it most."""
    support = effect.fits() - plain.fits()
    if len(support) <= FEW_VEHICLES:
        return False
    keenest = np.argsort(support)[-FEW_VEHICLES:].tolist()
    others = effect.posterior.refitted_without(keenest)
    agreement = np.mean(others.draws.effects * np.median(effect.draws.effects) > 0)
    return bool(others.convergence.reached and agreement >= _SAME_SIGN)


def _candidates(wear: NominalWear, plain: Hypothesis, blamed: float) -> list[str]:
    readings = [item for item in wear.readings if item]
    if not readings and blamed < _FEWEST_BLAMED:
        return []
    effects = [OFFSET] if any(item.inspected.any() for item in readings) else []
    if plain.information < _LEAST_INFORMATION and blamed < _FEWEST_BLAMED:
        return effects
    used = {term.factor for term in wear.mechanism.terms}
    for name, factor in wear.factors.items():
        coverage = wear.hours[np.isfinite(wear.stress(name)[0])].sum() / wear.hours.sum()
        if name not in used and coverage >= _LEAST_COVERAGE and wear.centre_and_spread(name)[1] > factor.epsilon / 4:
            effects.append(name)
    return effects


def _weigh(hypotheses: dict[str, Hypothesis]) -> tuple[dict[str, float], dict[str, float]]:
    factors = [effect for effect in hypotheses if effect not in ("", OFFSET)]
    logs = list(np.log([PRIOR["nothing_wrong"], PRIOR["wrong_parameters"]]) + hypotheses[""].log_evidence)
    effects = [effect for effect in hypotheses if effect]
    for effect in effects:
        prior = PRIOR["sensor_offset"] if effect == OFFSET else PRIOR["missing_factor"] / len(factors)
        either = special.logsumexp(hypotheses[effect].log_evidence, b=[1 - _WRONG_AS_WELL, _WRONG_AS_WELL])
        logs.append(np.log(prior) + either)
    right, wrong, *rest = map(float, special.softmax(logs))
    chances = {"": right + wrong} | dict(zip(effects, rest, strict=True))
    return chances, {
        "nothing_wrong": right,
        "sensor_offset": chances.get(OFFSET, 0.0),
        "wrong_parameters": wrong,
        "missing_factor": float(sum(chances[factor] for factor in factors)),
    }
