"""The risk of each flight under a schedule, and the schedule that replaces parts as late as a risk limit allows."""

from bisect import bisect_left
from collections.abc import Mapping

import numpy as np

from edge_agent._prognostics.history import BATTERY
from firmware_bridge._errors import InputError
from precompute_server._planning.costs import Schedule
from precompute_server._planning.forecast import Forecast, Stretch, given_alive, per_cost

_CHECKS = 25  # Flights looked at across the horizon; a crossing between two of them is then found exactly.
_MAX_REPLACEMENTS = 300
_PLAUSIBLE = 0.05  # Beyond this chance of getting so far without a failure, too few draws are left to tell a risk.


class Flights:
    """Risks here are those of a flight that starts with no part failed since it was fitted."""

    def __init__(self, forecast: Forecast, count: int, hours: float) -> None:
        self.forecast, self.count, self.hours = forecast, count, hours
        self._stride = -(-count // _CHECKS)
        self._new = forecast.renewed(hours)
        self._known: dict[tuple[object, ...], tuple[float, float]] = {}
        first = forecast.ahead(hours)
        self.spent = first.spent
        self.steady: dict[str, float] = {}
        """Packs with no id are a rotation, not one ageing part: each flight meets the same risk from them."""
        if forecast.wear.pack is None and BATTERY in forecast.parts:
            packs = self._new if BATTERY in self.spent else first
            self.steady[BATTERY] = max(float(packs.weights @ (1 - packs.end[BATTERY][1])), 0.0)
        self.least_risk = self.risk(0, dict.fromkeys(forecast.parts, 0))

    def risk(self, flight: int, fitted: Mapping[str, int]) -> float:
        """`fitted`: the flight before which each replaced part was last fitted."""
        return self._assess(flight, fitted)[0]

    def worst_risk(self, schedule: Schedule, give_up_above: float = 1.0) -> float:
        lasts = {flight - 1 for flights in schedule.values() for flight in flights if flight} | {self.count - 1}
        worst = 0.0
        for flight in [*sorted(lasts), *range(0, self.count, self._stride)]:
            fitted = {part: max(done) for part, at in schedule.items() if (done := [n for n in at if n <= flight])}
            risk, reached = self._assess(flight, fitted)
            if reached < _PLAUSIBLE:
                risk = self._last_plausible_risk(flight, fitted)
            if (worst := max(worst, risk)) > give_up_above:
                break
        return worst

    def latest_schedule(self, limit: float) -> tuple[Schedule, float]:
        """The schedule, and the worst risk met in it."""
        schedule = {part: [0] for part in self.spent}
        fitted = dict.fromkeys(self.spent, 0)
        flight, worst = 0, 0.0
        while flight < self.count:
            while self.risk(flight, fitted) > limit and (part := self._best_renewal(flight, fitted)):
                schedule.setdefault(part, []).append(flight)
                fitted[part] = flight
            if sum(map(len, schedule.values())) > _MAX_REPLACEMENTS:
                raise InputError(
                    f"the plan needs over {_MAX_REPLACEMENTS} replacements; shorten the horizon or allow more risk"
                )
            span = range(flight + 1, min(flight + self._stride + 1, self.count))
            safe = len(span)
            if span and self.risk(span[-1], fitted) > limit:
                safe = bisect_left(span, True, key=lambda later: self.risk(later, fitted) > limit)
            worst = max(worst, self.risk(flight, fitted), self.risk(flight + safe, fitted))
            flight += safe if safe == self._stride else safe + 1
        return schedule, worst

    def _last_plausible_risk(self, flight: int, fitted: Mapping[str, int]) -> float:
        span = range(max(fitted.values(), default=0), flight + 1)
        reached = bisect_left(span, True, key=lambda earlier: self._assess(earlier, fitted)[1] < _PLAUSIBLE)
        return self.risk(span[max(reached - 1, 0)], fitted)

    def _best_renewal(self, flight: int, fitted: Mapping[str, int]) -> str | None:
        parts = [part for part in self.forecast.parts if fitted.get(part) != flight and part not in self.steady]
        stretch, _ = self._stretch(flight, fitted)
        if spent := [part for part in stretch.spent if part in parts]:
            return spent[0]
        now, *renewed = self.forecast.reliabilities(stretch, [{}, *({part: self._new.end[part]} for part in parts)])
        worth = {part: per_cost(r - now, self.forecast.costs[part]) for part, r in zip(parts, renewed, strict=True)}
        return max(worth, key=worth.__getitem__, default=None)

    def _assess(self, flight: int, fitted: Mapping[str, int]) -> tuple[float, float]:
        key = (flight, *sorted(fitted.items()))
        if key not in self._known:
            stretch, reached = self._stretch(flight, fitted)
            self._known[key] = round(1 - self.forecast.reliability(stretch), 12), reached
        return self._known[key]

    def _stretch(self, flight: int, fitted: Mapping[str, int]) -> tuple[Stretch, float]:
        """The flight, and the chance that the parts in it have all lasted from now until then."""
        start, end = (
            self.forecast.fitted(moment * self.hours)
            | self.forecast.spares({part: (moment - since) * self.hours for part, since in fitted.items()})
            for moment in (flight, flight + 1)
        )
        for part, risk in self.steady.items():
            start[part], end[part] = np.ones_like(start[part]), np.full_like(end[part], 1 - risk)
        today = [chance[1] for part, chance in self.forecast.fitted(0).items() if part not in {*fitted, *self.steady}]
        lasted = np.prod([chance[1] for chance in start.values()], axis=0).mean()
        stretch = given_alive(start, end)
        return stretch, 0.0 if stretch.spent else float(lasted / max(np.prod(today, axis=0).mean(), 1e-300))
