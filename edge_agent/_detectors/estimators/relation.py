"""Find the one motor that departs from the others, against this flight's normal or that of earlier flights."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from statistics import median
from typing import ClassVar, NamedTuple

from edge_agent._detectors.core.detector import NORMAL_S, Detector
from edge_agent._detectors.core.findings import Alarm, BaselineValue, Findings, Passed, Symptom
from edge_agent._detectors.core.precedence import arm, raise_on_arm
from edge_agent._detectors.core.trace import Trace
from edge_agent._detectors.estimators.shares import Shares, ShareTracker, medians, misses, standing_out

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


@dataclass(frozen=True)
class RelationSettings:
    """Changes are natural logs of one motor's figure against the others': 0.05 is 5 %."""

    motor_hold_s: float = 1.0
    """How long a limit must be passed. A change of 1.5 times the limit needs no wait."""
    earlier_sigmas: float = 2.5
    """Those limits are also at least this many standard deviations of the earlier flights."""


class RelationDetector(Detector):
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
        return float(getattr(self.settings, f"{self.setting}_{name}"))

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

    def observe(self, t: float, logs: Sequence[float]) -> Findings:
        tracker, before = self.tracker, self.tracker.t
        if len(logs) < _LEAST_MOTORS or not tracker.add(t, logs):
            return
        for index, share in enumerate(tracker.now):
            self._traces[index].add(t, 100 * math.expm1(share))
        yield from self._clear_recovered(min(t - before, 1.0))
        departure = max(self.departures(), key=lambda found: abs(found.change) / found.limit, default=None)
        yield Symptom(self.kind, self._symptoms())
        if departure is None or abs(departure.change) < departure.limit:
            self._suspect = None
            return
        tracker.doubt()
        if not self._suspect or self._suspect[0] != departure.slot:
            self._suspect = (departure.slot, t)
        held = t - self._suspect[1] >= self.settings.motor_hold_s - 0.1
        if held or abs(departure.change) > _AT_ONCE * departure.limit:
            yield from self._report(departure)

    def tick(self, t: float) -> Findings:
        if self.flight.flying and t - self.tracker.t > _STALE_S:
            yield Symptom(self.kind, {})  # Its stream has stopped, so it must not sway a diagnosis.

    def pause(self) -> None:
        self.tracker.doubt()
        self._suspect = None

    def departures(self) -> list[Departure]:
        """Those beyond the least limit. That is seldom any, and only then is the noise worth working out."""
        tracker, sigmas, found = self.tracker, self.settings.earlier_sigmas, []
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
            baselines = [self.flight.baseline(arm(n + 1), self.kind) for n in range(len(self.tracker.now))]
            flights = min(map(len, baselines))
            spread = math.sqrt(sum(baseline.spread**2 for baseline in baselines) / len(baselines))
            self._earlier = ([baseline.centre if flights else 0.0 for baseline in baselines], spread, flights)
        return self._earlier

    def end_flight(self) -> Findings:
        rows = list(self.tracker.flight)[:-_LANDING_BINS]
        if len(rows) < _LEAST_FLIGHT_BINS:
            return
        shares = medians(rows)
        if not (self.flight.arm_alarms() or self.flight.upset or self._suspect):
            for motor, share in enumerate(shares, 1):
                yield BaselineValue(arm(motor), self.kind, share)
        yield from self.measured(rows)

    def measured(self, rows: list[Shares]) -> Findings:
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

    def _report(self, departure: Departure) -> Findings:
        motor = departure.slot + 1
        fresh = [alarm for alarm in self.flight.arm_alarms() if alarm.flight == self.flight.id]
        # With one arm at fault the others are driven out of their usual range, and their commands mean little.
        if fresh and (not self.trusted or any(alarm.severity == "critical" for alarm in fresh)):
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
        yield from raise_on_arm(
            self.flight, Alarm(self.kind, arm(motor), "warning", self.sentence(motor, change), evidence)
        )

    def _clear_recovered(self, seconds: float) -> Findings:
        """Judged against the normal that the alarm itself recorded, since a faulty flight learns the fault."""
        for index, share in enumerate(self.tracker.now):
            alarm = self.flight.alarm(self.kind, arm(index + 1))
            if alarm and len(normal := alarm.evidence["normal"]) == len(self.tracker.now):
                others = [
                    now - usual
                    for n, (now, usual) in enumerate(zip(self.tracker.now, normal, strict=True))
                    if n != index
                ]
                change = (share - normal[index] - median(others)) * math.copysign(1, alarm.evidence["change"])
                calm = change < 0.6 * math.log1p(alarm.evidence["limit"])
                self._normal_s[index] = self._normal_s.get(index, 0.0) + seconds if calm else 0.0
                if self._normal_s[index] >= NORMAL_S:
                    yield Passed(self.kind, arm(index + 1), f"Motor {index + 1} is normal again.")
