"""A motor that stops for a moment and starts again, as when its ESC loses synchronism.

The autopilot answers with a jump in that motor's command, but so it does in any sharp manoeuvre. A second sign tells
them apart: the rpm falls meanwhile or, where there is no rpm, that arm drops with nothing to have started it.
"""

import math
from collections import Counter, deque
from dataclasses import dataclass
from typing import NamedTuple

from edge_agent._detectors.core.detector import Detector
from edge_agent._detectors.core.findings import Alarm, Findings
from edge_agent._detectors.core.precedence import arm, raise_on_arm
from edge_agent._schema.messages import Severity
from firmware_bridge._samples import Attitude, Escs, Outputs, Vector

_MEMORY_S = 1.0
_EASED, _OVER = 0.9, 1.1  # Of a motor's usual share of the commands.
_EASED_S = 0.8  # A turn that was asked for began with that motor being eased, at most this long ago.
_STEADY_S, _STEADY_RAD_S = 2.0, 0.5  # Sporty flying has jolts that look the same, so a steady spell must go before.
_LONGEST_S = 1.5  # After this it is no dropout, but a motor that has stopped.
_QUICK_S = 0.15  # Between commands. A slower stream could hide the easing.
_ANSWER_S = 0.3


@dataclass(frozen=True)
class Settings:
    dropout_command_ratio: float = 1.25
    """The jump in one motor's share of the commands that may be the answer to a dropout."""
    dropout_rpm_share: float = 0.5
    """Of its rpm before the jump. A motor that is asked for more has no reason to turn more slowly at all."""
    dropout_rate_rad_s: float = 1.0
    """How fast its arm must be dropping meanwhile, where there is no rpm."""


class _Jump(NamedTuple):
    slot: int
    t: float
    unprompted: bool


class DropoutDetector(Detector):
    alarms = {"motor_stopped": ()}
    settings = Settings()

    def start_flight(self) -> None:
        self._usual: list[float] = []
        self._eased_t: list[float] = []
        self._usual_rpm: dict[int, float] = {}
        self._slow_t: dict[int, float] = {}
        self._rpm_t: dict[int, float] = {}
        self._withheld_t: dict[int, float] = {}
        self._t = -math.inf
        self._jump: _Jump | None = None
        self._rates: deque[tuple[float, Vector]] = deque(maxlen=1500)
        self._counts: Counter[int] = Counter()

    def on_outputs(self, sample: Outputs) -> Findings | None:
        seconds, self._t = sample.t - self._t, sample.t
        commands = [command or 0.0 for command in sample.motors]
        if not (self.flight.phase.airborne and (total := sum(commands))) or self.flight.upset:
            self._usual, self._jump = [], None
            return None
        if len(self._usual) != len(commands):
            self._usual, self._eased_t = [command / total for command in commands], [sample.t] * len(commands)
        ratios = [
            command / total / usual if usual else 1.0 for command, usual in zip(commands, self._usual, strict=True)
        ]
        if jump := self._jump:
            if ratios[jump.slot] > _OVER and sample.t - jump.t <= _LONGEST_S:
                return None
            self._jump, self._usual = None, []
            return self._judge(jump, sample.t) if ratios[jump.slot] <= _OVER else None
        if (top := max(ratios)) > self.settings.dropout_command_ratio and self.flight.flying:
            slot = ratios.index(top)
            if sample.t - self._eased_t[slot] > _EASED_S:
                steady = all(math.hypot(*rates[:2]) < _STEADY_RAD_S for t, rates in self._rates if t < sample.t - 0.2)
                steady = steady and sample.t - max(self._eased_t) > _STEADY_S
                self._jump = _Jump(slot, sample.t, steady and seconds < _QUICK_S)
                return None
        weight = min(seconds / _MEMORY_S, 1.0)
        for slot, ratio in enumerate(ratios):
            self._usual[slot] *= 1 + (ratio - 1) * weight
            if ratio < _EASED:
                self._eased_t[slot] = sample.t
        return None

    def on_escs(self, sample: Escs) -> None:
        for slot, esc in enumerate(sample.motors):
            if not esc or esc.rpm is None:
                self._withheld_t[slot] = sample.t  # As the bridge does with a first zero, until a second confirms it.
            else:
                usual, self._rpm_t[slot] = self._usual_rpm.get(slot, esc.rpm), sample.t
                if esc.rpm < self.settings.dropout_rpm_share * usual:
                    self._slow_t[slot] = sample.t
                if not self._jump:
                    self._usual_rpm[slot] = usual + (esc.rpm - usual) / 4

    def on_attitude(self, sample: Attitude) -> None:
        if sample.rates_rad_s:
            self._rates.append((sample.t, sample.rates_rad_s))
            while sample.t - self._rates[0][0] > _STEADY_S and not self._jump:
                self._rates.popleft()

    def _dropping(self, jump: _Jump) -> float:
        """How fast that arm was going down, for a tenth of a second on end, from when the jump began."""
        rotors = self.flight.vehicle.rotors
        if not (jump.slot < len(rotors) and (rotor := rotors[jump.slot])):
            return 0.0
        reach = math.hypot(rotor.right, rotor.forward) or math.inf
        rates = [
            (t, (p * rotor.right - q * rotor.forward) / reach) for t, (p, q, _) in self._rates if t > jump.t - 0.05
        ]
        later = next((index for index, (t, _) in enumerate(rates) if t > rates[0][0] + 0.08), 0)
        return min(rate for _, rate in rates[: later + 1]) if later else 0.0

    def _judge(self, jump: _Jump, t: float) -> Findings:
        slowed, rate = self._slow_t.get(jump.slot, -math.inf) > jump.t - _ANSWER_S, self._dropping(jump)
        # Near the ground a leg or a blade may have touched, which looks the same.
        dropped = jump.unprompted and rate > self.settings.dropout_rate_rad_s and self.flight.phase.clear_t > jump.t
        turning = (
            self._rpm_t.get(jump.slot, -math.inf) > jump.t > self._withheld_t.get(jump.slot, -math.inf) + _ANSWER_S
        )
        if not (slowed or (dropped and not turning)):
            return
        self._counts[jump.slot] = count = self._counts[jump.slot] + 1
        motor, seconds = jump.slot + 1, max(t - jump.t - 0.1, 0.1)
        severity: Severity = "critical" if count > 1 else "warning"
        message = f"Motor {motor} stopped for about {seconds:.1f} s; check its ESC, its wires and their solder joints."
        if count > 1:
            message = f"Motor {motor} has dropped out again. Land now."
        evidence = {"seconds": seconds, "rpm_fell": slowed, "rate_rad_s": rate, "count": count}
        yield from raise_on_arm(self.flight, Alarm("motor_stopped", arm(motor), severity, message, evidence))
