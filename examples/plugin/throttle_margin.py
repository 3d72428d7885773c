"""Warns when a vehicle is so heavy that it has little thrust left for control."""

from dataclasses import dataclass

from edge_agent import Alarm, Detector, Findings, Indicator, Passed
from firmware_bridge import Outputs


@dataclass(frozen=True)
class Settings:
    margin_throttle: float = 0.75
    """The mean motor command that leaves too little in hand."""
    margin_hold_s: float = 5.0


class ThrottleMargin(Detector):
    alarms = {"throttle_margin": ("outputs",)}
    settings = Settings()

    def start_flight(self) -> None:
        self.throttle = self.peak = 0.0
        self.high_s = self.flown_s = 0

    def on_outputs(self, sample: Outputs) -> None:
        if commands := [command for command in sample.motors if command is not None]:
            self.throttle = sum(commands) / len(commands)

    def tick(self, t: float) -> Findings:
        if not self.flight.flying:
            return
        self.flown_s += 1
        self.peak = max(self.peak, self.throttle)
        self.high_s = self.high_s + 1 if self.throttle > self.settings.margin_throttle else 0
        if self.high_s >= self.settings.margin_hold_s:
            message = f"The motors need {self.throttle:.0%} throttle to stay up; lighten the vehicle."
            yield Alarm("throttle_margin", "propulsion", "warning", message, {"throttle": self.throttle})

    def end_flight(self) -> Findings:
        if self.flown_s >= 15:
            yield Indicator("frame", "peak_throttle", self.peak, 0.0)
            yield Passed("throttle_margin", "propulsion", "A later flight had throttle in hand.")
