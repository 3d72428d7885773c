"""Relationships that every motor obeys alike, so that the others are the measure of each."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from statistics import median
from typing import Any

from edge_agent._detectors.alarms import Finding
from edge_agent._detectors.check import Indicator
from edge_agent._detectors.motors.departures import CORRELATED_BINS, Departure, RelationCheck
from edge_agent._detectors.motors.shares import Shares, lifting_alone, medians
from firmware_bridge._samples import Escs, Outputs

_POWER_MEMORY_S = 0.35
_COMMAND_AGE_S = 0.6
_SPEED_EXPONENT = 0.8  # Under load, rpm grows a little more slowly than the voltage applied.
_COARSE_AMPS = 20  # Below this, a reading in whole amps moves by more than 5 % at a step.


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
        least = self.least_change()
        return max(least, least / 2 + self._setting("sigmas") * noise)

    def noise(self) -> float:
        return self.tracker.present_noise()

    def sentence(self, motor: int, change: float) -> str:
        return (
            f"Motor {motor} has lost thrust and needs {change:.0%} more throttle; check its propeller, motor and ESC."
        )

    def indicators(self, rows: list[Shares]) -> list[Indicator]:
        """Also notes the vehicle's balance, which is no fault."""
        if not (self.context.arm_alarms() or self.context.upset):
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
    trusted = True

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
            sd = 1.48 * median(abs(value - share) for value in column) / math.sqrt(len(column) / CORRELATED_BINS)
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
        if self.tracker.t != before and (volts := _voltages(sample)):
            self._levels.append(median(logs) + math.log(median(volts)))


def _voltages(sample: Escs) -> list[float]:
    return [esc.voltage_v for esc in sample.motors if esc and esc.voltage_v and esc.voltage_v > 0]
