"""Find the one motor that departs from the others, against this flight's normal or that of earlier flights."""

import math
from collections import defaultdict
from collections.abc import Sequence
from itertools import islice
from statistics import median
from typing import ClassVar, NamedTuple

from edge_agent._detectors.alarms import Finding
from edge_agent._detectors.check import NORMAL_S, Check, Indicator
from edge_agent._detectors.motors.arms import arm, raise_on_arm
from edge_agent._detectors.motors.shares import Shares, ShareTracker, medians, misses, standing_out
from edge_agent._detectors.trace import Trace

CORRELATED_BINS = 10
_LEAST_MOTORS = 3
_AT_ONCE = 1.5  # Times the limit. Healthy flights have not reached 1.
_COMPARED_BINS = 40  # Earlier flights are compared with the last 20 s or so.
_LEAST_COMPARED_BINS = 7
_LEAST_FLIGHT_BINS = 7
_LANDING_BINS = 3
_STALE_S = 5.0


class Departure(NamedTuple):
    slot: int
    change: float
    limit: float
    normal: Shares
    against: str


class RelationCheck(Check):
    """A subclass passes `observe` the log of a quantity that all motors should share."""

    kind: ClassVar[str]
    setting: ClassVar[str]
    label: ClassVar[str]
    signs: ClassVar[tuple[int, ...]]
    """The directions in which a change is a fault."""
    trusted: ClassVar[bool] = False
    """It still means something once another arm has a warning."""

    def least_change(self) -> float:
        return self._setting("min_change")

    def _setting(self, name: str) -> float:
        return float(getattr(self.context.settings, f"{self.setting}_{name}"))

    def sentence(self, motor: int, change: float) -> str:
        raise NotImplementedError

    def limit(self, noise: float) -> float:
        return max(self.least_change(), self._setting("sigmas") * noise)

    def noise(self) -> float:
        return self.tracker.noise

    def outlier(self, changes: Sequence[float]) -> tuple[int, float]:
        return standing_out(changes)

    def start_flight(self) -> None:
        self.tracker = ShareTracker()
        self._traces: dict[int, Trace] = defaultdict(lambda: Trace(self.label))
        self._suspect: tuple[int, float] | None = None
        self._normal_s: dict[int, float] = {}
        self._earlier: tuple[Shares, float, int] | None = None

    def observe(self, t: float, logs: Sequence[float]) -> None:
        tracker, before = self.tracker, self.tracker.t
        if len(logs) < _LEAST_MOTORS or not tracker.add(t, logs):
            return
        for index, share in enumerate(tracker.now):
            self._traces[index].add(t, 100 * math.expm1(share))
        self._clear_recovered(min(t - before, 1.0))
        departure = max(self.departures(), key=lambda found: abs(found.change) / found.limit, default=None)
        self.context.symptoms[self.kind] = self._symptoms()
        if departure is None or abs(departure.change) < departure.limit:
            self._suspect = None
            return
        tracker.doubt()
        if not self._suspect or self._suspect[0] != departure.slot:
            self._suspect = (departure.slot, t)
        held = t - self._suspect[1] >= self.context.settings.motor_hold_s - 0.1
        if held or abs(departure.change) > _AT_ONCE * departure.limit:
            self._report(departure)

    def tick(self, t: float) -> None:
        if self.context.flying and t - self.tracker.t > _STALE_S:
            self.context.symptoms.pop(self.kind, None)  # Its stream has stopped, so it must not sway a diagnosis.

    def pause(self) -> None:
        self.tracker.doubt()
        self._suspect = None

    def departures(self) -> list[Departure]:
        """Those beyond the least limit. That is seldom any, and only then is the noise worth working out."""
        tracker, sigmas, found = self.tracker, self.context.settings.earlier_sigmas, []
        if tracker.normal:
            for departure in self._compare(tracker.now, tracker.normal, self.limit(0.0), "this flight"):
                found.append(departure._replace(limit=self.limit(self.noise())))
        normal, spread, flights = self.earlier()
        if flights and len(tracker.flight) >= _LEAST_COMPARED_BINS:
            rows = list(islice(reversed(tracker.flight), _COMPARED_BINS))
            usual, doubt = medians(rows), math.sqrt(1 + 1 / flights)
            least = max(self._setting("min_drift"), sigmas * spread) * doubt
            for departure in self._compare(usual, normal, least, "earlier flights"):
                scatter = 1.48 * median(misses(rows, usual)) / math.sqrt(max(len(rows) / CORRELATED_BINS, 1))
                # A gust can outlast the rows, so what the whole flight has shown counts as well.
                found.append(departure._replace(limit=max(least, sigmas * max(scatter, self.noise()) * doubt)))
        return found

    def earlier(self) -> tuple[Shares, float, int]:
        """The shares of the earlier flights, how much they varied, and how many flights there were."""
        if self._earlier is None or len(self._earlier[0]) != len(self.tracker.now):
            references = [self.context.reference(arm(n + 1), self.kind) for n in range(len(self.tracker.now))]
            flights = min(map(len, references))
            spread = math.sqrt(sum(reference.spread**2 for reference in references) / len(references))
            self._earlier = ([reference.centre if flights else 0.0 for reference in references], spread, flights)
        return self._earlier

    def end_flight(self) -> list[Indicator]:
        rows = list(self.tracker.flight)[:-_LANDING_BINS]
        if len(rows) < _LEAST_FLIGHT_BINS:
            return []
        shares = medians(rows)
        if not (self.context.arm_alarms() or self.context.upset or self._suspect):
            for motor, share in enumerate(shares, 1):
                self.context.reference(arm(motor), self.kind).learn(share)
        return self.indicators(rows)

    def indicators(self, rows: list[Shares]) -> list[Indicator]:
        return []

    def _compare(self, shares: Shares, normal: Shares, limit: float, against: str) -> list[Departure]:
        found = []
        for sign in self.signs:
            index, change = self.outlier([sign * (share - usual) for share, usual in zip(shares, normal, strict=True)])
            if change >= limit:
                found.append(Departure(index, sign * change, limit, normal, against))
        return found

    def _symptoms(self) -> dict[int, float]:
        """Each motor's change as a share of the limit; empty while there is nothing to compare with."""
        normal, _, flights = self.earlier()
        changes = [
            now - usual
            for now, usual in zip(self.tracker.now, normal if flights else self.tracker.normal, strict=False)
        ]
        middle, limit = median(changes or [0.0]), self.limit(self.tracker.noise)
        return {motor: (change - middle) / limit for motor, change in enumerate(changes, 1)}

    def _report(self, departure: Departure) -> None:
        motor = departure.slot + 1
        fresh = [alarm for alarm in self.context.arm_alarms() if alarm["flight"] == self.context.flight]
        # With one arm at fault the others are driven out of their usual range, and their commands mean little.
        if fresh and (not self.trusted or any(alarm["severity"] == "critical" for alarm in fresh)):
            return
        shares = self.tracker.now
        changes = [share - usual for share, usual in zip(shares, departure.normal, strict=True)]
        change = math.expm1(changes.pop(departure.slot) - median(changes))
        evidence = {
            "change": change,
            "limit": math.expm1(departure.limit),
            "against": departure.against,
            "normal": departure.normal,
            "series": self._traces[departure.slot].series(),
        }
        raise_on_arm(self.context, Finding(self.kind, arm(motor), "warning", self.sentence(motor, change), evidence))

    def _clear_recovered(self, seconds: float) -> None:
        """Judged against the normal that the alarm itself recorded, since a faulty flight learns the fault."""
        for index, share in enumerate(self.tracker.now):
            alarm = self.context.alarms.get(self.kind, arm(index + 1))
            if alarm and len(normal := alarm["evidence"]["normal"]) == len(self.tracker.now):
                others = [
                    now - usual
                    for n, (now, usual) in enumerate(zip(self.tracker.now, normal, strict=True))
                    if n != index
                ]
                change = (share - normal[index] - median(others)) * math.copysign(1, alarm["evidence"]["change"])
                calm = change < 0.6 * math.log1p(alarm["evidence"]["limit"])
                self._normal_s[index] = self._normal_s.get(index, 0.0) + seconds if calm else 0.0
                if self._normal_s[index] >= NORMAL_S:
                    self.context.clear_earlier(self.kind, arm(index + 1), f"Motor {index + 1} is normal again.")
