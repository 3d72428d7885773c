"""A motor that turns too slowly, or too fast, for its command."""

import math
from dataclasses import dataclass

from edge_agent._detectors.core.detector import DiagnosticTest
from edge_agent._detectors.core.findings import Findings
from edge_agent._detectors.estimators.relation import Departure, RelationDetector, RelationSettings
from firmware_bridge._samples import Escs, Outputs

_COMMAND_AGE_S = 0.6
_SPEED_EXPONENT = 0.8  # Under load, rpm grows a little more slowly than the voltage applied.


@dataclass(frozen=True)
class Settings(RelationSettings):
    speed_min_change: float = 0.055
    """The least fall in one motor's rpm for its command and voltage."""
    speed_sigmas: float = 5.0
    """The rpm limit is also at least this many standard deviations of what the vehicle has shown."""
    speed_min_drift: float = 0.07
    """The least fall in rpm against earlier flights."""


class RotorSpeedDetector(RelationDetector):
    """Rpm follows the command times the voltage, which the motors share."""

    alarms = {"rotor_speed": ("outputs", "rpm")}
    baselined = ("rotor_speed",)
    settings = Settings()
    tests = (DiagnosticTest("speed_low", "rotor_speed", -1), DiagnosticTest("speed_high", "rotor_speed", 1))

    kind = "rotor_speed"
    setting = "speed"
    label = "rpm for its command, against the other motors, %"
    signs = (-1, 1)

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

    def on_outputs(self, sample: Outputs) -> None:
        self._commands = sample

    def on_escs(self, sample: Escs) -> Findings:
        if not self.flight.flying:
            self.pause()
        elif sample.t - self._commands.t < _COMMAND_AGE_S:
            pairs = zip(sample.motors, self._commands.motors, strict=False)
            logs = [
                math.log(esc.rpm / command**_SPEED_EXPONENT) for esc, command in pairs if esc and esc.rpm and command
            ]
            if len(logs) == len(self._commands.motors):
                yield from self.observe(sample.t, logs)
