"""Whether the vehicle is armed, and whether it is really in the air."""

from collections.abc import Callable
from typing import Any

from firmware_bridge._samples import Motion, Outputs, Status

_LIFT_OFF_M = 0.7
_LIFTING_COMMAND = 0.2
_IDLE_SHARE = 0.6  # Of the throttle that has held it up.


class Phase:
    def __init__(self) -> None:
        self.armed = False
        self._reported: bool | None = None
        self._altitude_m: float | None = None
        self._ground_m: float | None = None
        self._lifted = False
        self._throttle: float | None = None
        self._hover = 0.0

    def handlers(self) -> dict[type, Callable[[Any], None]]:
        return {Motion: self._motion, Outputs: self._outputs}

    @property
    def in_air(self) -> bool:
        """The autopilot's own word if it gives one. Otherwise: it has left the ground and is still under power."""
        if not self.armed or self._reported is not None:
            return self.armed and bool(self._reported)
        if self._throttle is None:
            return self._lifted
        return self._lifted and self._throttle > _IDLE_SHARE * self._hover

    def update(self, status: Status) -> None:
        if status.armed and not self.armed:
            self._ground_m, self._lifted, self._hover = self._altitude_m, False, 0.0
        self.armed, self._reported = status.armed, status.in_air

    def _motion(self, sample: Motion) -> None:
        if sample.altitude_m is not None:
            self._altitude_m = sample.altitude_m
            if self._ground_m is None:
                self._ground_m = sample.altitude_m
            self._lifted |= abs(sample.altitude_m - self._ground_m) > _LIFT_OFF_M

    def _outputs(self, sample: Outputs) -> None:
        commands = [command for command in sample.motors if command is not None]
        if commands:
            self._throttle = throttle = sum(commands) / len(commands)
            self._lifted |= self._altitude_m is None and throttle > _LIFTING_COMMAND
            if self.in_air:
                self._hover += (throttle - self._hover) * 0.01
