"""Relationships that every motor obeys alike, so that the others are the measure of each."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from itertools import islice
from statistics import median
from typing import Any, ClassVar, NamedTuple

from edge_agent._detect.alarms import Finding
from edge_agent._detect.check import Check, Indicator
from edge_agent._detect.motors.arms import NORMAL_S, arm, arm_alarms, clear_if_earlier, raise_on_arm
from edge_agent._detect.motors.shares import Shares, ShareTracker, lifting_alone, medians, standing_out
from edge_agent._detect.trace import Trace
from firmware_bridge._samples import Escs, Outputs

_LEAST_MOTORS = 3
_AT_ONCE = 1.5  # Times the limit. Healthy flights have not reached 1.
_POWER_MEMORY_S = 0.35
_COMPARED_BINS = 40  # Earlier flights are compared with the last 20 s or so.
_LEAST_COMPARED_BINS = 7
_LEAST_FLIGHT_BINS = 7
_LANDING_BINS = 3
_CORRELATED_BINS = 10
_COMMAND_AGE_S = 0.6
_SPEED_EXPONENT = 0.8  # Under load, rpm grows a little more slowly than the voltage applied.
_COARSE_AMPS = 20  # Below this, a reading in whole amps moves by more than 5 % at a step.


class Departure(NamedTuple):
    slot: int
    change: float
    limit: float
    normal: Shares
    against: str


class RelationCheck(Check):
    """Looks for one motor that departs from this flight's normal, or from that of the earlier flights."""

    kind: ClassVar[str]
    setting: ClassVar[str]
    label: ClassVar[str]
    signs: ClassVar[tuple[int, ...]]
    """The directions in which a change is a fault."""

    def least_change(self) -> float:
        return self._setting("min_change")

    def _setting(self, name: str) -> float:
        return float(getattr(self.context.settings, f"{self.setting}_{name}"))

    def sentence(self, motor: int, change: float) -> str:
        raise NotImplementedError

    def limit(self, noise: float) -> float:
        return max(self.least_change(), self._setting("sigmas") * noise)

    def outlier(self, changes: Sequence[float]) -> tuple[int, float]:
        return standing_out(changes)

    def start_flight(self) -> None:
        self.tracker = ShareTracker()
        self._traces: dict[int, Trace] = {}
        self._suspect: tuple[int, float] | None = None
        self._normal_s: dict[int, float] = {}
        self._earlier: tuple[Shares, float, int] | None = None

    def observe(self, t: float, logs: Sequence[float]) -> None:
        tracker, before = self.tracker, self.tracker.t
        if len(logs) < _LEAST_MOTORS or not tracker.add(t, logs):
            return
        for index, share in enumerate(tracker.now):
            self._traces.setdefault(index, Trace(self.label)).add(t, 100 * math.expm1(share))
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

    def pause(self) -> None:
        self.tracker.doubt()
        self._suspect = None

    def departures(self) -> list[Departure]:
        tracker, settings, found = self.tracker, self.context.settings, []
        if tracker.normal:
            limit = self.limit(tracker.noise)
            found += self._compare(tracker.now, tracker.normal, limit, "this flight")
        normal, spread, flights = self.earlier()
        if flights and len(tracker.flight) >= _LEAST_COMPARED_BINS:
            rows = list(islice(reversed(tracker.flight), _COMPARED_BINS))
            usual = medians(rows)
            scatter = 1.48 * median(abs(value - mid) for row in rows for value, mid in zip(row, usual, strict=True))
            noise = max(spread, scatter / math.sqrt(max(len(rows) / _CORRELATED_BINS, 1)))
            limit = max(self._setting("min_drift"), settings.earlier_sigmas * noise) * math.sqrt(1 + 1 / flights)
            found += self._compare(usual, normal, limit, "earlier flights")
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
        if not (arm_alarms(self.context) or self.context.upset or self._suspect):
            for motor, share in enumerate(shares, 1):
                self.context.reference(arm(motor), self.kind).learn(share)
        return self.indicators(rows)

    def indicators(self, rows: list[Shares]) -> list[Indicator]:
        return []

    def _compare(self, shares: Shares, normal: Shares, limit: float, against: str) -> list[Departure]:
        found = []
        for sign in self.signs:
            index, change = self.outlier([sign * (share - usual) for share, usual in zip(shares, normal, strict=True)])
            found.append(Departure(index, sign * max(change, 0), limit, normal, against))
        return found

    def _symptoms(self) -> dict[int, float]:
        """Each motor's change as a share of the limit; empty while there is nothing to compare with."""
        normal, _, flights = self.earlier()
        changes = [
            now - usual
            for now, usual in zip(self.tracker.now, normal if flights else self.tracker.normal, strict=False)
        ]
        return {
            motor: (change - median(changes)) / self.limit(self.tracker.noise)
            for motor, change in enumerate(changes, 1)
        }

    def _report(self, departure: Departure) -> None:
        motor = departure.slot + 1
        fresh = [alarm for alarm in arm_alarms(self.context) if alarm["flight"] == self.context.flight]
        # With one arm at fault the others are driven out of their usual range, and their commands mean little.
        if fresh and (not isinstance(self, PowerCheck) or any(alarm["severity"] == "critical" for alarm in fresh)):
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
                    clear_if_earlier(self.context, self.kind, arm(index + 1), f"Motor {index + 1} is normal again.")


class CommandCheck(RelationCheck):
    """An arm that has lost thrust must be driven harder than the others."""

    kind = "thrust_loss"
    setting = "command"
    label = "command against the other motors, %"
    signs = (1,)

    def handlers(self) -> dict[type, Callable[[Any], None]]:
        return {Outputs: self._outputs}

    def outlier(self, changes: Sequence[float]) -> tuple[int, float]:
        return lifting_alone(changes)

    def limit(self, noise: float) -> float:
        """Commands wander with the wind, and more as the flight goes on than in its first seconds."""
        return self.least_change() + self._setting("sigmas") * noise

    def sentence(self, motor: int, change: float) -> str:
        return (
            f"Motor {motor} has lost thrust and needs {change:.0%} more throttle; check its propeller, motor and ESC."
        )

    def indicators(self, rows: list[Shares]) -> list[Indicator]:
        """Also notes the vehicle's balance, which is no fault."""
        if not (arm_alarms(self.context) or self.context.upset):
            shares, (normal, _, flights) = medians(rows), self.earlier() if self.tracker.now else ([], 0, 0)
            self._note("asymmetry", shares, "is driven {:.0%} harder than motor {}; the vehicle may be out of balance")
            if flights:
                changes = [share - usual for share, usual in zip(shares, normal, strict=True)]
                self._note("balance_shift", changes, "has gained {:.0%} on motor {}; the payload may have moved")
        return []

    def _note(self, kind: str, shares: Shares, wording: str) -> None:
        spread, limit = max(shares) - min(shares), self.context.settings.asymmetry
        if spread > limit:
            high, low = shares.index(max(shares)) + 1, shares.index(min(shares)) + 1
            message = f"Motor {high} {wording.format(math.expm1(spread), low)}."
            self.context.alarms.raise_(Finding(kind, "propulsion", "info", message, {"shares": shares}))
        elif spread < 0.7 * limit:
            self.context.alarms.clear(kind, "propulsion", "The motors are in balance again.")

    def _outputs(self, sample: Outputs) -> None:
        if not self.context.flying:
            self.pause()
        elif None not in sample.motors:
            self.observe(sample.t, [math.log(max(command or 0, 0.02)) for command in sample.motors])


class SpeedCheck(RelationCheck):
    """Rpm follows the command times the voltage, which the motors share."""

    kind = "rotor_speed"
    setting = "speed"
    label = "rpm for its command, against the other motors, %"
    signs = (-1, 1)

    def handlers(self) -> dict[type, Callable[[Any], None]]:
        return {Outputs: self._outputs, Escs: self._escs}

    def sentence(self, motor: int, change: float) -> str:
        if change > 0:
            return f"Motor {motor} turns {change:.0%} faster than it should for its throttle; check its propeller."
        return f"Motor {motor} turns {-change:.0%} slower than it should for its throttle; check the motor and its ESC."

    def start_flight(self) -> None:
        super().start_flight()
        self._commands = Outputs(-math.inf, ())

    def departures(self) -> list[Departure]:
        """Turning too fast is the rarer fault, and is mimicked by a turn while another motor is slow."""
        return [found._replace(limit=found.limit * (2 if found.change > 0 else 1)) for found in super().departures()]

    def _outputs(self, sample: Outputs) -> None:
        self._commands = sample

    def _escs(self, sample: Escs) -> None:
        if not self.context.flying:
            self.pause()
        elif sample.t - self._commands.t < _COMMAND_AGE_S:
            pairs = zip(sample.motors, self._commands.motors, strict=False)
            logs = [
                math.log(esc.rpm / command**_SPEED_EXPONENT) for esc, command in pairs if esc and esc.rpm and command
            ]
            if len(logs) == len(self._commands.motors):
                self.observe(sample.t, logs)


class PowerCheck(RelationCheck):
    """A rotor's power goes with the cube of its speed."""

    kind = "rotor_power"
    setting = "power"
    label = "power for its rpm, against the other motors, %"
    signs = (1, -1)

    def handlers(self) -> dict[type, Callable[[Any], None]]:
        return {Escs: self._escs}

    def sentence(self, motor: int, change: float) -> str:
        if change > 0:
            return f"Motor {motor} draws {change:.0%} more power than it should; check its bearings and for rubbing."
        return f"Motor {motor} draws {-change:.0%} less power than it should; check its propeller for damage."

    def start_flight(self) -> None:
        super().start_flight()
        self._levels: deque[float] = deque(maxlen=2400)
        self._smooth: list[tuple[float, float]] = []
        self._smooth_t = -math.inf

    def indicators(self, rows: list[Shares]) -> list[Indicator]:
        found = []
        level = median(self._levels) if self._levels else None
        for motor, column in enumerate(zip(*rows, strict=True), 1):
            share = median(column)
            sd = 1.48 * median(abs(value - share) for value in column) / math.sqrt(len(column) / _CORRELATED_BINS)
            found.append(Indicator(f"rotor.{motor}", "power_share", math.exp(share), sd * math.exp(share)))
            if level is not None:
                coefficient = math.exp(level + share)
                found.append(Indicator(f"rotor.{motor}", "power_coefficient", coefficient, sd * coefficient))
        return found

    def _escs(self, sample: Escs) -> None:
        if not self.context.flying:
            self.pause()
            return
        readings = [(esc.current_a, esc.rpm) for esc in sample.motors if esc and esc.rpm and esc.current_a]
        amps = {current for current, _ in readings}
        # Equal currents are a stand-in for a missing sensor.
        if len(readings) < len(sample.motors) or len(amps) < 2 or min(amps) < 0:
            return
        if all(current < _COARSE_AMPS and current == int(current) for current in amps):
            return
        # Speeding a rotor up takes extra power and slowing it gives some back, so average before dividing.
        latest = [(current, (rpm / 1000) ** 3) for current, rpm in readings]
        keep = math.exp((self._smooth_t - sample.t) / _POWER_MEMORY_S)
        pairs = zip(latest, self._smooth if len(self._smooth) == len(latest) else latest, strict=True)
        self._smooth = [
            (a + (old_a - a) * keep, cube + (old_cube - cube) * keep) for (a, cube), (old_a, old_cube) in pairs
        ]
        self._smooth_t = sample.t
        logs = [math.log(current / cube) for current, cube in self._smooth]
        before = self.tracker.t
        self.observe(sample.t, logs)
        if self.tracker.t != before and (volts := [esc.voltage_v for esc in sample.motors if esc and esc.voltage_v]):
            self._levels.append(median(logs) + math.log(median(volts)))
