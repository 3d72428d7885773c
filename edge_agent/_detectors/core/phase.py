"""Whether the vehicle is armed, and whether it is really flying.

No one sign can be trusted. An autopilot says "in the air" as soon as the throttle rises, even on a bench, and may miss
a landing. Barometers drift and break. On the ground the control loops wind up against the landing gear, and the
commands look like those of a failed motor. So five signs vote, a missing one abstains, and the sum is taken over time.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from edge_agent._detectors.core.cues import Drive, Force, Height, Stir
from firmware_bridge._samples import Attitude, Escs, Imu, Motion, Outputs, Status

# Votes for flight. They are sized so that any one sign is outvoted by the others.
_SAID_IN_AIR, _SAID_LANDED = 0.5, -2.0
_BALANCED, _LOPSIDED = 1.0, -1.5
_STIRRING, _RIGID = 1.0, -1.5
_HIGH, _RISEN, _LOW = 2.0, 0.5, -0.5
_CARRYING, _SLACK, _RESTING = 2.0, -1.0, -4.0
_BURDEN = 0.5  # A take-off must be proved, so the ground starts with this many votes.
_PROOF = 1.0  # Votes times seconds, to change from ground to air or back.

_BALANCED_SHARE = 0.55  # Healthy vehicles hover above 0.7. Wound up on the ground, they are below 0.4.
_STIRRING_DEG_S = 1.0  # Real hovers show 1.5 or more.
_RIGID_DEG_S = 0.3  # Strapped runs show less than this, and a simulated hover in still air a little more.
_HIGH_M = 1.5  # Propeller wash alone moves a barometer by up to a metre.
_RISEN_M = 0.3
_CLEAR_M = 3.0  # Beyond a barometer's drift in one flight as well.
_SINKING_M_S = 1.0
_LIFTING_COMMAND = 0.15
_CARRYING_SHARE, _SLACK_SHARE, _IDLE_SHARE = 0.9, 0.75, 0.45  # Of the effort that has been holding it up.
_SUPPORTED_G = 0.8  # Slack motors give less than 0.6 g, so the rest comes from the ground.
_TOPPLED_DEG = 60.0

_STEP_S = 0.04
_STALE_S = 3.0
_SETTLE_S = 1.0
_HINDSIGHT_S = 2.0  # A touchdown shows in the commands within this time.
_HOVER_KNOWN_S, _HOVER_MEMORY_S = 4.0, 10.0


class _Votes(NamedTuple):
    word: float
    balance: float
    stir: float
    height: float
    support: float


class Phase:
    def __init__(self) -> None:
        self.armed = self.heard = False
        self.airborne = False
        """It has left the ground, and is not known to be back on it."""
        self.cruising = False
        """Airborne, past the take-off and under lifting power. The last second or two of a landing may still pass."""
        self.clear_t = -math.inf
        """Up to this time, cruising is known to have been free flight. Well above the ground it is the present.
        Otherwise it lags by two seconds, and it stalls while the vehicle may be touching the ground."""
        self.effort: float | None = None
        """The mean motor command or, for want of that, the mean rpm."""
        self.force = Force()
        self._drive, self._stir, self._height = Drive(), Stir(), Height()
        self._reported: bool | None = None
        self._has_outputs = self._joined_in_air = False
        self._parked = True
        self._t = self._free_t = -math.inf
        self._proof = self._unsettled_s = self._hover = self._hovered_s = 0.0

    @property
    def altitude_m(self) -> float | None:
        return self._height.altitude_m

    def handlers(self) -> dict[type, Callable[[Any], None]]:
        return {
            Motion: self._motion,
            Outputs: self._outputs,
            Escs: self._escs,
            Attitude: self._attitude,
            Imu: self.force.add,
        }

    def update(self, status: Status) -> None:
        if not self.heard:
            self.heard, self._joined_in_air = True, bool(status.armed and status.in_air)
            self._parked = not self._joined_in_air
        self.armed, self._reported = status.armed, status.in_air
        if not status.armed:
            self._land()
            self._parked, self._hovered_s = True, 0.0

    def _motion(self, sample: Motion) -> None:
        self._height.add(sample, self._parked)
        if sample.t - self._drive.t > _STALE_S:
            self._step(sample.t)

    def _attitude(self, sample: Attitude) -> None:
        self._stir.add(sample)
        if sample.t - self._drive.t > _STALE_S:
            self._step(sample.t)

    def _outputs(self, sample: Outputs) -> None:
        if commands := [command for command in sample.motors if command is not None]:
            if not self._has_outputs:
                self._has_outputs, self._hovered_s = True, 0.0
            self._driven(sample.t, commands)

    def _escs(self, sample: Escs) -> None:
        if not self._has_outputs and (speeds := [esc.rpm for esc in sample.motors if esc and esc.rpm is not None]):
            self._driven(sample.t, speeds)

    def _driven(self, t: float, efforts: list[float]) -> None:
        self._drive.add(t, efforts)
        self.effort = self._drive.mean
        self._step(t)

    def _step(self, t: float) -> None:
        if not self.armed or t - self._t < _STEP_S:
            return
        seconds, self._t = min(t - self._t, 1.0), t
        share, above_m = self.power(t), self._height.above_m if t - self._height.t < _STALE_S else None
        votes = self._vote(t, share, above_m)
        if self.airborne:
            self._follow_flight(votes, seconds, share)
        else:
            self._await_take_off(votes, seconds, not share, above_m)
        if not self.cruising or (votes.stir < 0 and votes.height <= 0):
            self._free_t = t
        elif above_m is not None and above_m > _CLEAR_M:
            self.clear_t = t
        elif t - self._free_t > _HINDSIGHT_S:
            self.clear_t = max(self.clear_t, t - _HINDSIGHT_S)

    def power(self, t: float) -> float:
        """The effort over that of a hover: 0 at idle, and 1 while either is unknown."""
        if t - self._drive.t >= _STALE_S:
            return 1.0
        known = self._hovered_s and self._hover
        share = self._drive.mean / self._hover if known else 1.0
        if self.airborne and known and share > _SLACK_SHARE:
            return share  # Even if it is a light racer, which hovers on what is idle for others.
        return share if self._drive.mean > (_LIFTING_COMMAND if self._has_outputs else 0.0) else 0.0

    def _vote(self, t: float, share: float, above_m: float | None) -> _Votes:
        driven = t - self._drive.t < _STALE_S
        height, stir = self._height_vote(above_m), self._stir_vote(t)
        support = self._support_vote(t, share, height) if driven else 0.0
        balance = 0.0
        if driven and share > _IDLE_SHARE:
            balance = _BALANCED if self._drive.balance > _BALANCED_SHARE else _LOPSIDED
        if support == _RESTING:
            height = min(height, 0.0)  # It may have come down on a roof or a hill.
        word = 0.0 if self._reported is None else _SAID_IN_AIR if self._reported else _SAID_LANDED
        return _Votes(word, balance, stir, height, support)

    def _await_take_off(self, votes: _Votes, seconds: float, idle: bool, above_m: float | None) -> None:
        self._parked = idle or (votes.word < 0 and sum(votes) < 0)
        sensed = above_m is not None or self._t - self._stir.t < _STALE_S
        # Lopsided motors under a steady attitude are a strapped run, unless the height is beyond all doubt.
        risen = votes.height > 0 and (votes.balance >= 0 or (above_m or 0.0) > _CLEAR_M)
        able = not idle and (votes.stir > 0 or risen or not sensed) and self._stir.tilt_deg < _TOPPLED_DEG
        self._proof = max(self._proof + (sum(votes) - _BURDEN) * seconds, 0.0) if able else 0.0
        if self._proof >= _PROOF:
            self.airborne, self._proof, self._unsettled_s, self._hovered_s = True, _PROOF, _SETTLE_S, 0.0

    def _follow_flight(self, votes: _Votes, seconds: float, share: float) -> None:
        total, high = sum(votes), votes.height == _HIGH
        self._proof = min(self._proof + total * seconds, _PROOF)
        if self._proof <= 0:
            self._land()
            return
        # After what may have been a touchdown, only balance or height shows that the vehicle is free again.
        free = total > 0 and (votes.balance >= 0 or high)
        if total <= 0 or (votes.support < 0 and not high):
            self._unsettled_s = _SETTLE_S
        elif free:
            self._unsettled_s -= seconds
        self.cruising = self._unsettled_s <= 0 and share > _SLACK_SHARE
        if free and share > _IDLE_SHARE and self._t - self._drive.t < _STALE_S:
            self._hovered_s = min(self._hovered_s + seconds, _HOVER_MEMORY_S)
            self._hover += (self._drive.mean - self._hover) * seconds / self._hovered_s
        if high:
            self._height.confirm()

    def _land(self) -> None:
        self.airborne = self.cruising = self._joined_in_air = False
        self._proof = 0.0
        self._height.rest()

    def _height_vote(self, above_m: float | None) -> float:
        if above_m is not None and above_m > _HIGH_M:
            return _HIGH
        if self._joined_in_air:  # The ground was never seen.
            return _RISEN
        if above_m is None or above_m < -_HIGH_M:  # Downhill from the take-off, the ground could be anywhere.
            return 0.0
        return _RISEN if above_m > _RISEN_M else _LOW

    def _stir_vote(self, t: float) -> float:
        if t - self._stir.t > _STALE_S:
            return 0.0
        return _STIRRING if self._stir.deg_s > _STIRRING_DEG_S else _RIGID if self._stir.deg_s < _RIGID_DEG_S else 0.0

    def _support_vote(self, t: float, share: float, height: float) -> float:
        """Whether it is the motors that carry the weight. A weak motor never lowers the mean command."""
        felt = t - self.force.t < _STALE_S
        toppled = felt and min(self.force.tilt_deg, self._stir.tilt_deg) > _TOPPLED_DEG
        if share > _SLACK_SHARE and not toppled:
            carrying = self.airborne and share > _CARRYING_SHARE and self._hovered_s >= _HOVER_KNOWN_S
            return _CARRYING if carrying else 0.0
        # In a fast descent drag carries the weight, and at the top of a climb nothing does.
        moving = height == _HIGH and abs(self._height.climb_m_s or 0.0) > _SINKING_M_S
        if self.airborne and (moving or (felt and self.force.g < _SUPPORTED_G)):
            return _CARRYING
        return _RESTING if toppled or share < _IDLE_SHARE else _SLACK
