"""The risk of each flight under a schedule, and the replacements that it lacks to keep a risk limit."""

from bisect import bisect_left, bisect_right, insort
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from edge_agent._diagnosis.risk import Risks
from edge_agent._prognostics.history import BATTERY
from edge_agent._table.records import SYSTEM, Floats
from precompute_server._planning.belief import Belief
from precompute_server._planning.forecast import Forecast, Stretch, given_alive, per_cost

_CHECKS = 25  # Flights looked at across the horizon; a crossing between two of them is then found exactly.
MAX_ADDED = 300
_PLAUSIBLE = 0.05  # Beyond this chance of getting so far without a failure, too few draws are left to tell a risk.

Schedule = Mapping[str, Sequence[int]]
"""By part, the flights before which it is replaced, counted from 0 and in order."""


class Flights:
    """Risks here are those of a flight that starts with no part failed since it was fitted."""

    def __init__(self, belief: Belief, count: int, hours: float) -> None:
        self.count, self.hours = count, hours
        self.rotation = [BATTERY] if belief.wear.pack is None and BATTERY in belief.wear.bank.parts else []
        """Packs with no id are not one ageing part: each flight meets the same risk from their wear."""
        self.forecast = forecast = Forecast(belief, ageless=self.rotation)
        self._stride = -(-count // _CHECKS)
        self._new = forecast.renewed(hours)
        self._known: dict[tuple[object, ...], tuple[float, float]] = {}
        self.spent = forecast.ahead(hours).spent
        steady = dict.fromkeys(forecast.parts, 0.0)
        steady |= {part: belief.worn(hours).parts[part] for part in self.rotation if part not in self.spent}
        self.steady = belief.total(Risks(steady, 0.0), hours, forecast.parts).parts
        """Each part's risk in every flight whatever is replaced: from sudden faults, and from a rotation's wear."""
        self.steady_risk = float(self.losses({part: np.zeros(1, bool) for part in forecast.parts})[0])
        self.least_risk = self.risk(0, dict.fromkeys(forecast.parts, 0))

    def risk(self, flight: int, fitted: Mapping[str, int]) -> float:
        """`fitted`: the flight before which each replaced part was last fitted."""
        return self._assess(flight, fitted)[0]

    def losses(self, failed: Mapping[str, NDArray[np.bool_]]) -> Floats:
        """The vehicle's chance of failing in each of some flights, in which these parts are known to fail."""
        alive = {part: np.tile(~failed[part] * (1 - risk), (2, 1)) for part, risk in self.steady.items()}
        lost: Floats = 1 - self.forecast.predictor.network.chances(alive)[SYSTEM][1]
        return lost

    def worst_risk(self, schedule: Schedule, give_up_above: float = 1.0) -> float:
        worst = 0.0
        for flight in self._checks(schedule):
            if (worst := max(worst, self._scheduled_risk(flight, schedule))) > give_up_above:
                break
        return worst

    def mended(self, schedule: Schedule, limit: float) -> Schedule | None:
        """With replacements added, each as late as the limit allows. None if that takes too many."""
        mended, safe = {part: list(at) for part, at in schedule.items()}, -1

        def breaks(flight: int) -> bool:
            return self._scheduled_risk(flight, mended) > limit

        for _ in range(MAX_ADDED + 1):
            for check in (flight for flight in self._checks(mended) if flight > safe):
                if breaks(check):
                    break
                safe = check
            else:
                return mended
            safe += bisect_left(range(safe + 1, check), True, key=breaks)
            if not (part := self._best_renewal(safe + 1, _fitted(mended, safe + 1))):
                break
            insort(mended.setdefault(part, []), safe + 1)
        return None

    def _checks(self, schedule: Schedule) -> list[int]:
        lasts = {flight - 1 for flights in schedule.values() for flight in flights if flight}
        return sorted({*lasts, *range(0, self.count, self._stride), self.count - 1})

    def _scheduled_risk(self, flight: int, schedule: Schedule) -> float:
        fitted = _fitted(schedule, flight)
        risk, reached = self._assess(flight, fitted)
        return risk if reached >= _PLAUSIBLE else self._last_plausible_risk(flight, fitted)

    def _last_plausible_risk(self, flight: int, fitted: Mapping[str, int]) -> float:
        span = range(max(fitted.values(), default=0), flight + 1)
        reached = bisect_left(span, True, key=lambda earlier: self._assess(earlier, fitted)[1] < _PLAUSIBLE)
        return self.risk(span[max(reached - 1, 0)], fitted)

    def _best_renewal(self, flight: int, fitted: Mapping[str, int]) -> str | None:
        parts = [part for part in self.forecast.parts if fitted.get(part) != flight]
        stretch, _ = self._stretch(flight, fitted)
        if spent := [part for part in stretch.spent if part in parts]:
            return spent[0]
        spares = ({part: self._new.end[part] * (1 - self.steady[part])} for part in parts)
        now, *renewed = self.forecast.reliabilities(stretch, [{}, *spares])
        worth = {part: per_cost(r - now, self.forecast.costs[part]) for part, r in zip(parts, renewed, strict=True)}
        return max(worth, key=worth.__getitem__, default=None)

    def _assess(self, flight: int, fitted: Mapping[str, int]) -> tuple[float, float]:
        key = (flight, *sorted(fitted.items()))
        if key not in self._known:
            stretch, reached = self._stretch(flight, fitted)
            self._known[key] = round(1 - self.forecast.reliability(stretch), 12), reached
        return self._known[key]

    def _stretch(self, flight: int, fitted: Mapping[str, int]) -> tuple[Stretch, float]:
        """The flight, and the chance that the parts in it have all lasted until then, sudden faults aside."""
        start, end = (
            self.forecast.fitted(moment * self.hours)
            | self.forecast.spares({part: (moment - since) * self.hours for part, since in fitted.items()})
            for moment in (flight, flight + 1)
        )
        end = {part: chance * (1 - self.steady[part]) for part, chance in end.items()}
        today = [chance[1] for part, chance in self.forecast.fitted(0).items() if part not in fitted]
        lasted = np.prod([chance[1] for chance in start.values()], axis=0).mean()
        stretch = given_alive(start, end)
        return stretch, 0.0 if stretch.spent else float(lasted / max(np.prod(today, axis=0).mean(), 1e-300))


def _fitted(schedule: Schedule, flight: int) -> dict[str, int]:
    return {part: at[done - 1] for part, at in schedule.items() if (done := bisect_right(at, flight))}
