"""A rotor that draws too much power, or too little, for its speed."""

import math
from collections import deque
from dataclasses import dataclass
from statistics import median

from edge_agent._detectors.core.detector import DiagnosticTest
from edge_agent._detectors.core.findings import Findings
from edge_agent._detectors.estimators.relation import CORRELATED_BINS, RelationDetector, RelationSettings
from edge_agent._detectors.estimators.shares import Shares
from edge_agent._schema.messages import Indicator
from firmware_bridge._samples import Escs

_POWER_MEMORY_S = 0.35
_COARSE_AMPS = 20  # Below this, a reading in whole amps moves by more than 5 % at a step.


@dataclass(frozen=True)
class Settings(RelationSettings):
    power_min_change: float = 0.14
    """The least change in one rotor's power for its rpm. Healthy rotors wander by 2-6 %."""
    power_sigmas: float = 3.5
    """Likewise for power."""
    power_min_drift: float = 0.12
    """The least change in power against earlier flights."""


class RotorPowerDetector(RelationDetector):
    """A rotor's power goes with the cube of its speed."""

    alarms = {"rotor_power": ("rpm", "esc_current")}
    baselined = ("rotor_power",)
    settings = Settings()
    indicators = ("power_coefficient", "power_share")
    tests = (DiagnosticTest("power_high", "rotor_power", 1), DiagnosticTest("power_low", "rotor_power", -1))

    kind = "rotor_power"
    setting = "power"
    label = "power for its rpm, against the other motors, %"
    signs = (1, -1)
    trusted = True

    def sentence(self, motor: int, change: float) -> str:
        if change > 0:
            return f"Motor {motor} draws {change:.0%} more power than it should; check its bearings and for rubbing."
        return f"Motor {motor} draws {-change:.0%} less power than it should; check its propeller for damage."

    def start_flight(self) -> None:
        super().start_flight()
        self._levels: deque[float] = deque(maxlen=2400)
        self._smooth: list[tuple[float, float]] = []
        self._smooth_t = -math.inf

    def measured(self, rows: list[Shares]) -> Findings:
        level = median(self._levels) if self._levels else None
        for motor, column in enumerate(zip(*rows, strict=True), 1):
            share = median(column)
            sd = 1.48 * median(abs(value - share) for value in column) / math.sqrt(len(column) / CORRELATED_BINS)
            yield Indicator(f"rotor.{motor}", "power_share", math.exp(share), sd * math.exp(share))
            if level is not None:
                coefficient = math.exp(level + share)
                yield Indicator(f"rotor.{motor}", "power_coefficient", coefficient, sd * coefficient)

    def on_escs(self, sample: Escs) -> Findings:
        if not self.flight.flying:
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
        yield from self.observe(sample.t, logs)
        if self.tracker.t != before and (volts := _voltages(sample)):
            self._levels.append(median(logs) + math.log(median(volts)))


def _voltages(sample: Escs) -> list[float]:
    return [esc.voltage_v for esc in sample.motors if esc and esc.voltage_v and esc.voltage_v > 0]
