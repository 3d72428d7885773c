"""A vehicle's parts and their spares, ready to be flown forward. Its wear state is only read."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from edge_agent._diagnosis.risk import Risks
from edge_agent._prognostics.bank import TrajectoryBank
from edge_agent._table.records import SYSTEM, Floats
from firmware_bridge._errors import InputError
from precompute_server._planning.belief import Belief

MAX_HOURS = 10_000.0
_TINY = 1e-300
_REMEMBERED = 512

Chances = dict[str, Floats]
"""By part, [working or not failed, draw]."""


class Stretch(NamedTuple):
    """Some hours of flying, given that every part is alive at their start."""

    weights: Floats
    """How likely each draw is, given that. Shared factors are fixed within a draw, which keeps their dependence."""
    start: Chances
    end: Chances
    spent: list[str]
    """Parts that cannot be alive at the start: recorded as failed, or measured to be past their limit."""


class Forecast:
    def __init__(self, belief: Belief, rates: Floats | None = None, ageless: Collection[str] = ()) -> None:
        """The `ageless` parts, and their spares, do not wear."""
        self.belief, wear = belief, belief.wear
        self.wear, self.predictor, self.parts = wear, belief.predictor, wear.bank.parts
        self.exposure = wear.matched_exposure()
        self.spare_rates = (wear.usage_rates if rates is None else rates).copy()
        """A spare comes from the table's population: what was measured on the part it replaces does not apply."""
        for part in ageless:
            self.spare_rates[self.parts[part]] = 0
            if part not in wear.failed:
                self.exposure[self.parts[part]] = 0
        self.rates = wear.posterior.take(self.spare_rates)
        outlived = (self.exposure >= self.predictor.bank.limit[1]).any(axis=1)
        lives = self.predictor.part_lives(self.exposure, self.rates)
        self._survivors = {part: lives[part][0] for part, rows in self.parts.items() if outlived[rows].any()}
        """The parts that have outlived some of their draws, with the hours until each new draw is degraded."""
        self.worn = lru_cache(_REMEMBERED)(self._worn)
        self.fitted = lru_cache(_REMEMBERED)(self._fitted)
        self._spare_kind = lru_cache(_REMEMBERED)(self._spares_of)
        self._banks: dict[str, TrajectoryBank] = {}
        self._kinds = {row.part: row.mechanism.component for row in wear.bank.rows}
        prices = {component.name: component.cost for component in wear.bank.table.components}
        self.costs = {row.part: float(prices[row.mechanism.component]) for row in wear.bank.rows}

    def _worn(self, hours: float) -> Chances:
        """Today's parts, so many hours from now. The agent integrates a survivor's risk, for its draws run out."""
        chances = _by_part(self.predictor.bank, self.exposure + self.rates * hours)
        risks = self.predictor.risks(self.exposure, self.rates, hours) if self._survivors else {}
        for part, until_degraded in self._survivors.items():
            lasts = 1 - risks[part]
            chances[part][:] = [[min(float(np.mean(until_degraded > hours)), lasts)], [lasts]]
        return chances

    def _fitted(self, hours: float) -> Chances:
        """The same with their open faults."""
        now, later = self.worn(0), self.worn(hours)
        lasts = {part: min(later[part][1].sum() / max(now[part][1].sum(), _TINY), 1.0) for part in self.parts}
        risks = self.belief.foreseen({part: 1 - chance for part, chance in lasts.items()}, hours)
        return {part: later[part] * min((1 - risks[part]) / max(lasts[part], _TINY), 1.0) for part in self.parts}

    def _spares_of(self, kind: str, hours: float) -> Chances:
        """On a bank of this one component, which has the same draws and is far quicker than the whole."""
        whole = self.wear.bank
        if kind not in self._banks:
            components = tuple(component for component in whole.table.components if component.name == kind)
            self._banks[kind] = TrajectoryBank(
                replace(whole.table, components=components), whole.motor_count, whole.skipped_motors
            )
        bank = self._banks[kind]
        first = self.parts[bank.rows[0].part].start
        return _by_part(bank, self.spare_rates[first : first + len(bank.rows)] * hours)

    def spares(self, ages: Mapping[str, float]) -> Chances:
        """New parts, after so many hours each."""
        return {part: self._spare_kind(self._kinds[part], age)[part] for part, age in ages.items()}

    def ahead(self, hours: float) -> Stretch:
        """By wear alone."""
        return given_alive(self.worn(0), self.worn(hours))

    def wear_risk(self, hours: float) -> float:
        return round(1 - self.reliability(self.ahead(hours)), 12)

    def wear_risks(self, hours: float) -> Risks:
        """The agent's, unless it flatters the vehicle: it does not see redundant parts fail together."""
        own = self.belief.worn(hours, self.spare_rates)
        return own._replace(vehicle=max(own.vehicle, self.wear_risk(hours)))

    def renewed(self, hours: float) -> Stretch:
        """With every part new."""
        return given_alive(*(self.spares(dict.fromkeys(self.parts, age)) for age in (0, hours)))

    def importances(self) -> dict[str, float]:
        """The chance that each part's failure is the vehicle's, when all the others work."""
        alive = 1 - np.eye(len(self.parts))
        chances = {part: np.array([line, line]) for part, line in zip(self.parts, alive, strict=True)}
        return dict(zip(self.parts, (1 - self.predictor.network.chances(chances)[SYSTEM][1]).tolist(), strict=True))

    def reliability(self, stretch: Stretch) -> float:
        return self.reliabilities(stretch, [{}])[0]

    def reliabilities(self, stretch: Stretch, changes: Sequence[Chances]) -> list[float]:
        """The vehicle's chance of lasting the stretch, with each set of parts exchanged in turn."""
        cases = [stretch.start, *(stretch.end | change for change in changes)]
        side_by_side = {part: np.hstack([case[part] for case in cases]) for part in self.parts}
        now, *later = self.predictor.network.chances(side_by_side)[SYSTEM][1].reshape(len(cases), -1) @ stretch.weights
        return [min(float(chance / max(now, _TINY)), 1.0) for chance in later]


def given_alive(start: Chances, end: Chances) -> Stretch:
    count = next(iter(start.values())).shape[1]
    stretch = Stretch(np.full(count, 1 / count), {}, {}, [])
    for part, chance in start.items():
        alive = float(stretch.weights @ chance[1])
        if alive < 0.5 / count:  # Less than the bank can resolve.
            stretch.spent.append(part)
            stretch.start[part], stretch.end[part] = np.ones_like(chance), np.zeros_like(chance)
        else:
            stretch.weights[:] *= chance[1] / alive
            divisor = np.maximum(chance[1], _TINY)
            stretch.start[part], stretch.end[part] = chance / divisor, np.minimum(end[part], divisor) / divisor
    return stretch


def only(chances: Chances, parts: Collection[str]) -> Chances:
    return {part: chances[part] for part in parts}


def per_cost(gain: float, cost: float) -> float:
    """A free part ranks first, and still fits in JSON."""
    return gain / max(cost, 1e-9)


def check(what: str, value: object, low: float, high: float) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not low <= value <= high:
        raise InputError(f"{what} is {value!r:.40}; give a number from {low:g} to {high:g}")
    return float(value)


def _by_part(bank: TrajectoryBank, exposure: Floats) -> Chances:
    survival = bank.survival(exposure)
    return {part: survival[:, rows].prod(axis=1) for part, rows in bank.parts.items()}
