"""Whether the vehicle is armed, and whether it is really flying.

An autopilot says "in the air" as soon as the throttle rises, even on a bench, and until well after touchdown. On the
ground the control loops wind up against the landing gear, so nothing measured there says anything about the motors.
"""

import math
from collections.abc import Callable
from typing import Any

from firmware_bridge._samples import Escs, Motion, Outputs, Status

_SURELY_LIFTED_M = 1.5  # Propeller wash alone moves a barometer by up to a metre.
_LIFTED_M = 0.3  # Enough if the motors are in balance as well.
_BALANCED_SHARE = 0.55  # The weakest command over the strongest.
_BALANCE_MEMORY_S = 0.1
_BALANCED_S = 1.0
_BALANCED_BLIND_S = 3.0  # With no altitude to go by.
_LIFTING_COMMAND = 0.15
_SETTLE_S = 1.0
_DOUBT_S = 6.0
_POWERED_SHARE = 0.75  # Of the effort that has been holding it up.
_IDLE_SHARE = 0.45
_IDLE_S = 1.5
_HOVER_MEMORY_S = 10.0


class Phase:
    def __init__(self) -> None:
        self.armed = False
        self.airborne = False
        """It has left the ground, and is not known to be back on it."""
        self.cruising = False
        """Airborne, past the take-off and under lifting power. The last second or two of a landing may still pass."""
        self.effort: float | None = None
        """The mean motor command or, for want of that, the mean rpm."""
        self.altitude_m: float | None = None
        self._reported: bool | None = None
        self._joined_in_air = False
        self.heard = False
        self._has_outputs = False
        self._ground_m: float | None = None
        self._climbed_m: float | None = None
        self._hover = self._balance = 0.0
        self._lift_off_t = self._balanced_t = self._powered_t = self._effort_t = self._motion_t = 0.0

    def handlers(self) -> dict[type, Callable[[Any], None]]:
        return {Motion: self._motion, Outputs: self._outputs, Escs: self._escs}

    def update(self, status: Status) -> None:
        if not self.heard:
            self.heard, self._joined_in_air = True, bool(status.armed and status.in_air)
        self.armed, self._reported = status.armed, status.in_air
        if self._grounded:
            self._land(status.t)

    @property
    def _grounded(self) -> bool:
        return not self.armed or self._reported is False

    def _land(self, t: float) -> None:
        self.airborne = self.cruising = self._joined_in_air = False
        self._ground_m, self._climbed_m, self._balanced_t = self.altitude_m, None, t

    def _motion(self, sample: Motion) -> None:
        if sample.altitude_m is not None:
            self.altitude_m = sample.altitude_m
            if sample.climb_m_s is not None:
                self._climbed_m = (self._climbed_m or 0.0) + sample.climb_m_s * min(sample.t - self._motion_t, 1.0)
            self._motion_t = sample.t
            if self._ground_m is None:
                self._ground_m = sample.altitude_m
            if self.effort is None:
                self._step(sample.t, 1.0, lifting=True, balanced=False)

    def _outputs(self, sample: Outputs) -> None:
        if commands := [command for command in sample.motors if command is not None]:
            if not self._has_outputs:
                self._has_outputs, self._hover = True, 0.0
            self.effort = effort = sum(commands) / len(commands)
            self._step(sample.t, effort, effort > _LIFTING_COMMAND, self._is_balanced(sample.t, commands))

    def _escs(self, sample: Escs) -> None:
        if not self._has_outputs and (speeds := [esc.rpm for esc in sample.motors if esc and esc.rpm is not None]):
            self.effort = effort = sum(speeds) / len(speeds)
            self._step(sample.t, effort, effort > 0, self._is_balanced(sample.t, speeds))

    def _is_balanced(self, t: float, efforts: list[float]) -> bool:
        weight = min((t - self._effort_t) / _BALANCE_MEMORY_S, 1.0)
        self._balance += (min(efforts) / (max(efforts) or 1) - self._balance) * weight
        return self._balance > _BALANCED_SHARE

    def _step(self, t: float, effort: float, lifting: bool, balanced: bool) -> None:
        seconds, self._effort_t = min(t - self._effort_t, 1.0), t
        if self._grounded or not (lifting or self.airborne):
            self._land(t)
        elif not self.airborne:
            if not balanced:
                self._balanced_t = t
            if self._has_lifted(t - self._balanced_t):
                self.airborne, self._lift_off_t, self._powered_t, self._hover = True, t, t, effort
        elif not self._is_clear_of_ground() and not balanced and t - self._lift_off_t < _DOUBT_S:
            self.airborne = self.cruising = False  # The barometer moved, not the vehicle.
            self._balanced_t = t
        else:
            self.cruising = t - self._lift_off_t >= _SETTLE_S and effort > _POWERED_SHARE * self._hover
            if effort > _IDLE_SHARE * self._hover:
                self._powered_t = t
                self._hover += (effort - self._hover) * seconds / min(t - self._lift_off_t + 1, _HOVER_MEMORY_S)
            elif self._reported is None and t - self._powered_t > _IDLE_S:
                self._land(t)

    def _is_clear_of_ground(self) -> bool:
        return (
            self.altitude_m is None
            or self._ground_m is None
            or abs(self.altitude_m - self._ground_m) > _SURELY_LIFTED_M
        )

    def _has_lifted(self, balanced_s: float) -> bool:
        if self.altitude_m is None or self._ground_m is None:
            return balanced_s >= _BALANCED_BLIND_S
        # A reset of the height estimate is a step with no climb behind it.
        risen_m = min(self.altitude_m - self._ground_m, math.inf if self._climbed_m is None else self._climbed_m)
        risen = self._joined_in_air or risen_m > _LIFTED_M
        return self._is_clear_of_ground() or (risen and balanced_s >= _BALANCED_S)
