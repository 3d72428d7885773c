"""What a schedule of replacements is expected to cost, by flying it on many seeded futures."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from edge_agent._prognostics import forms
from edge_agent._prognostics.bank import Indices
from edge_agent._table.records import Floats
from precompute_server._planning.forecast import given_alive
from precompute_server._planning.schedule import Flights, Schedule

FUTURES = 4096
_KNOTS = 49
_STANDARD_ERRORS = 3.0
_SPARES = 16  # Drawn for each part in each future; a longer run of spares goes through them again.


class Outcome(NamedTuple):
    costs: Floats
    """In each future."""
    failures: float

    @property
    def cost(self) -> float:
        return float(self.costs.mean())

    def beats(self, other: "Outcome") -> bool:
        """Whether it is cheaper on the same futures by more than their luck could explain."""
        saving = other.costs - self.costs
        return bool(saving.mean() > _STANDARD_ERRORS * saving.std() / FUTURES**0.5)


class Futures:
    """Each future keeps one draw of the shared factors and the population; each spare in it is a different part.

    Every schedule meets the same futures, so that differences between schedules are not noise. The risk that
    is the same in every flight is added at its mean.
    """

    def __init__(self, flights: Flights, seed: int) -> None:
        self._forecast = forecast = flights.forecast
        self._flights, self._seed = flights, seed
        now = forecast.fitted(0)
        weights = given_alive(now, now).weights
        self._draws = np.searchsorted(np.cumsum(weights), (np.arange(FUTURES) + 0.5) / FUTURES)
        self._spares: dict[tuple[str, int], Floats] = {}
        self._failures: dict[tuple[str, tuple[int, ...]], Indices] = {}
        knots = np.linspace(0, 1, _KNOTS) ** 2 * flights.count  # Closest at first, where a worn or faulty part fails.
        curves = [forecast.fitted(knot * flights.hours) for knot in knots]
        self._fitted = {
            part: self._invert(part, knots, np.array([curve[part][1] for curve in curves])) for part in forecast.parts
        }

    def outcome(self, schedule: Schedule, failure_cost: float) -> Outcome:
        costs = self._forecast.costs
        failed = {part: self.failures(part, schedule.get(part, ())) for part in costs}
        count, steady, steady_risk = self._flights.count, self._flights.steady, self._flights.steady_risk
        spent = np.zeros(FUTURES)
        for part, cost in costs.items():
            unplanned = np.bincount(failed[part] % FUTURES, minlength=FUTURES) + steady[part] * count
            spent += cost * (len(schedule.get(part, ())) + unplanned)
        # A part's failure is the vehicle's only if the network says so, given what else failed in that flight.
        flights = np.unique(np.concatenate(list(failed.values())))
        failures = np.full(FUTURES, steady_risk * count)
        if len(flights):
            among = {part: np.zeros(len(flights), bool) for part in failed}
            for part, when in failed.items():
                among[part][np.searchsorted(flights, when)] = True
            lost = self._flights.losses(among)
            failures += np.bincount(flights % FUTURES, lost - steady_risk, FUTURES)
        return Outcome(spent + failures * failure_cost, float(failures.mean()))

    def failures(self, part: str, replacements: Sequence[int]) -> Indices:
        """Its failures by wear or an open fault, as flight * FUTURES + future. It is renewed after that flight."""
        key = (part, tuple(replacements))
        if key not in self._failures:
            found, due, used = [np.zeros(0, np.intp)], self._fitted[part].copy(), 0
            for end in (*replacements, self._flights.count):
                while len(futures := np.flatnonzero(due < end)):
                    flight = due[futures].astype(np.intp)
                    found.append(flight * FUTURES + futures)
                    due[futures] = flight + 1 + self._spare(part, used)[futures]
                    used += 1
                if end < self._flights.count:
                    due = end + self._spare(part, used)
                    used += 1
            self._failures[key] = np.concatenate(found)
        return self._failures[key]

    def _random(self, part: str, number: int) -> np.random.Generator:
        return np.random.default_rng([self._seed, self._forecast.parts[part].start, number])

    def _invert(self, part: str, knots: Floats, survival: Floats) -> Floats:
        """Lives in flights, drawn from [knot, draw] survival curves given that the part is alive now."""
        luck = (self._random(part, _SPARES).permutation(FUTURES) + 0.5) / FUTURES * survival[0, self._draws]
        lives = np.full(FUTURES, np.inf)
        failing = np.flatnonzero(survival[-1, self._draws] < luck)
        draws, luck = self._draws[failing], luck[failing]
        cell = (survival[:, draws] < luck).argmax(axis=0)
        before, after = survival[cell - 1, draws], survival[cell, draws]
        lives[failing] = knots[cell - 1] + (knots[cell] - knots[cell - 1]) * (before - luck) / (before - after)
        return lives

    def _spare(self, part: str, number: int) -> Floats:
        """Its life in flights, in each future."""
        key = (part, number % _SPARES)
        if key not in self._spares:
            random = self._random(*key)
            hours = [self._mechanism_hours(row, random) for row in self._forecast.wear.rows_of(part)]
            self._spares[key] = np.min(hours, axis=0) / self._flights.hours
        return self._spares[key]

    def _mechanism_hours(self, row: int, random: np.random.Generator) -> Floats:
        bank, draws = self._forecast.wear.bank, self._draws
        mechanism = bank.rows[row].mechanism
        own = random.integers(bank.table.draw_count, size=FUTURES)
        population = np.exp(mechanism.log_rate / mechanism.exponent)
        without_scatter = self._forecast.spare_rates[row] / np.maximum(bank.base_rate[row], 1e-300) * population
        rate = without_scatter[draws] * np.exp(mechanism.scatter)[own]
        limit = forms.exposure_at(
            mechanism.form, bank.sign[row], mechanism.start[own], mechanism.exponent[draws], mechanism.failed.draws[own]
        )
        hours: Floats = np.minimum(limit, 1e50) / np.maximum(rate, 1e-200)
        return hours
