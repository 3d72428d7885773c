"""The cheapest dates on which to replace each part, when the parts share a budget of risk in every flight.

A planned replacement makes a part new whatever went before, so its cost is a sum over the runs between replacements,
and its cheapest dates are a shortest path. Only the budget ties the parts together. They take turns to choose their
dates, while the fine for going over budget grows (negotiated congestion, as in routing a circuit).

Risks are added up here as if parts were independent. `Flights` has the last word on whether a schedule keeps a limit.
"""

import numpy as np

from edge_agent._table.records import Floats
from precompute_server._planning.costs import FUTURES, Futures
from precompute_server._planning.schedule import Flights, Schedule

_SLOTS = 100  # Dates on which a replacement may fall, evenly spread over the horizon.
_ROUNDS = 30
_GROWTH = 1.35  # Of the fine for going over budget, in each round.
_NEGLIGIBLE = 1e-3  # A share of the budget that is not worth a part's turn.


class _Part:
    """Arrays are [run, slot]. Run 0 is the fitted part's; run n + 1 is that of a spare fitted before slot n."""

    def __init__(self, costs: Floats, risks: Floats) -> None:
        self._costs, self.risks = costs, risks
        self.choose(np.zeros_like(risks))

    def choose(self, fines: Floats) -> None:
        """Takes the cheapest dates, given a fine for flying each slot in each run."""
        runs = self._costs.copy()
        runs[:, 1:] += fines.cumsum(axis=1)
        slots = fines.shape[1]
        before = np.zeros(slots + 1)  # The least that it costs to get to the start of each run.
        for slot in range(slots):
            before[slot + 1] = (before[: slot + 1] + runs[: slot + 1, slot]).min()
        self.dates: list[int] = []
        self.load = np.zeros(slots)
        self.cost, end = 0.0, slots
        while end >= 0:
            run = int((before[: end + 1] + runs[: end + 1, end]).argmin())
            start = max(run - 1, 0)
            self.load[start:end] = self.risks[run, start:end]
            self.cost += self._costs[run, end]
            self.dates[:0] = [start] if run else []
            end = run - 1


class Search:
    def __init__(self, flights: Flights, futures: Futures, failure_cost: float) -> None:
        forecast = flights.forecast
        self._stride = -(-flights.count // _SLOTS)
        edges = np.append(np.arange(0, flights.count, self._stride), flights.count)
        slots = np.arange(len(edges) - 1)
        hours = np.arange(len(edges)) * self._stride * flights.hours
        fitted = [forecast.fitted(age) for age in hours]
        spares = [forecast.spares(dict.fromkeys(forecast.parts, age)) for age in hours]
        self._tables: dict[str, tuple[Floats, Floats]] = {}
        for part, importance in forecast.importances().items():
            price = forecast.costs[part]
            each = (price + importance * failure_cost) / FUTURES
            old, new = (np.sort(futures.failures(part, dates)) // FUTURES for dates in ((), (0,)))
            costs = np.vstack(
                [each * np.searchsorted(old, edges), price + each * np.searchsorted(new, edges - edges[:-1, None])]
            )
            if part in flights.spent:
                costs[0, 1:] = np.inf
            now, spare = (self._risks(np.array([at[part][1].mean() for at in curve])) for curve in (fitted, spares))
            self._tables[part] = costs, importance * np.vstack([now, np.triu(spare[slots - slots[:, None]])])

    def cheapest(self, budget: float) -> tuple[Schedule, float]:
        """The schedule, and the most risk that it puts in a flight. That is over budget if the search failed."""
        parts = {name: _Part(costs, risks / budget) for name, (costs, risks) in self._tables.items()}
        load = sum((part.load for part in parts.values()), np.zeros(1))
        if load.max() > 1:
            load = _negotiate([part for part in parts.values() if part.risks.max() > _NEGLIGIBLE], load)
        schedule = {name: [slot * self._stride for slot in part.dates] for name, part in parts.items() if part.dates}
        return schedule, float(load.max()) * budget

    def _risks(self, survival: Floats) -> Floats:
        """The hazard of the worst flight in each slot, from the chance of lasting to each slot's edges."""
        mean = -np.diff(np.log(np.maximum(survival, 1e-300))) / self._stride
        mean = np.where(survival[1:] > 0, np.clip(mean, 0, 1), 1.0)
        rise = np.maximum(np.gradient(mean), 0) if len(mean) > 1 else 0
        worst: Floats = mean + rise * (1 - 1 / self._stride) / 2
        return worst


def _negotiate(parts: list[_Part], load: Floats) -> Floats:
    """Moves the parts' dates until no slot's load is over 1, and then as long as that saves anything."""
    scale = max(sum(part.cost for part in parts), 1.0) / len(load)
    for number in range(_ROUNDS):
        if (load := _take_turns(parts, load, scale * _GROWTH**number)).max() <= 1:
            break
    for _ in range(_ROUNDS):
        dates = [part.dates for part in parts]
        load = _take_turns(parts, load, scale * 1e9)
        if dates == [part.dates for part in parts]:
            break
    return load


def _take_turns(parts: list[_Part], load: Floats, fine: float) -> Floats:
    for part in parts:
        others = load - part.load
        part.choose(fine * np.maximum(part.risks - np.maximum(1 - others, 0), 0))
        load = others + part.load
    return load
