"""A motor whose command stands out from the others'."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from edge_agent._detectors.core.detector import DiagnosticTest
from edge_agent._detectors.core.findings import Alarm, Clear, Findings
from edge_agent._detectors.estimators.relation import RelationDetector, RelationSettings
from edge_agent._detectors.estimators.shares import Shares, lifting_alone, medians
from firmware_bridge._samples import Outputs


@dataclass(frozen=True)
class Settings(RelationSettings):
    command_min_change: float = 0.035
    """The least rise in one motor's command that counts as lost thrust. A 10 % loss needs about 5 %."""
    command_sigmas: float = 8.0
    """The command limit is also at least half the least change plus this many standard deviations."""
    command_min_drift: float = 0.07
    """The least rise in command against earlier flights. Wind and trim differ from day to day."""
    asymmetry: float = 0.15
    """A standing difference between the highest and lowest command that is worth a note."""


class ThrustLossDetector(RelationDetector):
    """An arm that has lost thrust must be driven harder than the others."""

    alarms = {"thrust_loss": ("outputs",), "asymmetry": (), "balance_shift": ()}
    baselined = ("thrust_loss", "balance_shift")
    settings = Settings()
    tests = (DiagnosticTest("command_high", "thrust_loss", 1),)

    kind = "thrust_loss"
    setting = "command"
    label = "command against the other motors, %"
    signs = (1,)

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

    def measured(self, rows: list[Shares]) -> Findings:
        """Also notes the vehicle's balance, which is no fault."""
        if not (self.flight.arm_alarms() or self.flight.upset):
            shares, (normal, _, flights) = medians(rows), self.earlier() if self.tracker.now else ([], 0, 0)
            yield from self._note(
                "asymmetry", shares, "is driven {:.0%} harder than motor {}; the vehicle may be out of balance"
            )
            if flights:
                changes = [share - usual for share, usual in zip(shares, normal, strict=True)]
                yield from self._note(
                    "balance_shift", changes, "has gained {:.0%} on motor {}; the payload may have moved"
                )

    def _note(self, kind: str, shares: Shares, wording: str) -> Findings:
        spread, limit = max(shares) - min(shares), self.settings.asymmetry
        if spread > limit:
            high, low = shares.index(max(shares)) + 1, shares.index(min(shares)) + 1
            message = f"Motor {high} {wording.format(math.expm1(spread), low)}."
            yield Alarm(kind, "propulsion", "info", message, {"shares": shares})
        elif spread < 0.7 * limit:
            yield Clear(kind, "propulsion", "The motors are in balance again.")

    def on_outputs(self, sample: Outputs) -> Findings:
        if not self.flight.flying:
            self.pause()
        elif None not in sample.motors:
            yield from self.observe(sample.t, [math.log(max(command or 0, 0.02)) for command in sample.motors])
