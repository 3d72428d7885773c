"""Impacts, tumbles and tip-overs. Whichever comes first is the crash's one alarm.

An attitude estimate can drift, a pilot can mean a flip, and a stiff frame rings at any touchdown. So a critical alarm
needs two signs that agree. One sign is a warning if nothing could confirm it, and nothing if the others deny it.
"""

import math
from collections import deque
from dataclasses import dataclass
from typing import Any

from edge_agent._detectors.core.cues import GRAVITY_M_S2, tilt_deg
from edge_agent._detectors.core.detector import NORMAL_S, Detector
from edge_agent._detectors.core.findings import Alarm, Clear, Findings, Passed, Upset
from edge_agent._detectors.core.trace import Trace
from edge_agent._schema.messages import Severity
from firmware_bridge._samples import Attitude, Imu, Motion, Outputs

_STALE_S = 2.5
_AFTERMATH_S = 2.0  # What happens later than this after the motors went to idle is done by hand.
_LIFTING_EFFORT = 0.2

_LYING_SHARE = 0.75  # Of `flip_tilt_deg`.
_THROWN_DEG = 45.0  # Steeper than any landing site.
_UPRIGHT_DEG = 30.0
_LYING_S = 1.0  # A vehicle that rocks back onto its feet has done so by then.
_SUDDEN_S = 1.5  # From upright to lying. A vehicle falls that far in half a second, and an estimate drifts it in 3.
_UNCONFIRMED_S = 3.0  # Longer than a flip or a wing-over.
_WEIGHT_G = 0.6  # With less than this, the accelerometer's direction says little.
# A commanded flip parts the motors for about 0.15 s at each end. A tumble holds them against their stops.
_FIGHTING_SPREAD, _FIGHTING_S = 0.55, 0.4

_TRACED_G = 2.0
_SHOCK_S = 0.2
_SAMPLE_S = 0.02  # A slow stream does not show that a peak lasted any longer.
_HARD_M_S = 2.0  # Four times an autopilot's landing speed.
_FALLING_M_S = 3.0  # Faster than an autopilot descends.
_THRUST_MARGIN = 1.5
_SPIN_DOWN_S = 0.2

_RIGHTED_S = 1.0
_RECOVERED_S = 5.0
_FLOWN_AWAY_M = 2.0  # A wreck can lie upright with its motors running, but it does not climb.


@dataclass(frozen=True)
class Settings:
    impact_g: float = 8.0
    """Firm landings that did no harm reach 7 g at 50 Hz. A faster IMU shows higher peaks, but briefly."""
    flip_tilt_deg: float = 80.0
    """In flight, where a sporty pilot reaches 70°. On the ground three quarters of it count, which is the 60° of
    PX4's failure detector."""


class CrashDetector(Detector):
    alarms = {"impact": ("imu",), "flip": ("attitude",)}
    settings = Settings()

    def start_flight(self) -> None:
        self._severity: Severity | None = None
        """Of the present crash's alarm."""
        self._powered_t = self._fell_t = self._shock_t = self._upright_t = -math.inf
        self._imu_t = self._outputs_t = -math.inf
        self._thrown_t = self._lying_t = self._steep_t = math.inf
        self._tipped_in_use = self._sudden = False
        self._struck_g = self._peak_g = self._tilt_deg = self._g = self._fought_s = 0.0
        self._upright_s = self._normal_s = self._thrust_g = 0.0
        self._lowest_m = math.inf
        self._shock: deque[tuple[float, float]] = deque(maxlen=256)
        self._loads = Trace("Acceleration (g)", 0.02)
        self._tilts = Trace("Tilt (°)", 0.1)

    def on_outputs(self, sample: Outputs) -> None:
        if self.flight.armed and (commands := [command for command in sample.motors if command is not None]):
            # One sample of a slow stream may have caught a flip's brief kick, so it takes two.
            seconds, self._outputs_t = min(sample.t - self._outputs_t, 0.6 * _FIGHTING_S), sample.t
            spun_down_g = self._thrust_g * math.exp(-seconds / _SPIN_DOWN_S)
            self._thrust_g = max(self.flight.phase.power(sample.t) ** 2, spun_down_g)
            fighting = max(commands) - min(commands) > _FIGHTING_SPREAD
            self._fought_s = min(max(self._fought_s + (seconds if fighting else -seconds), 0.0), 2 * _FIGHTING_S)

    def on_motion(self, sample: Motion) -> None:
        if sample.climb_m_s is not None and sample.climb_m_s < -_FALLING_M_S:
            self._fell_t = sample.t

    def on_imu(self, sample: Imu) -> Findings | None:
        if sample.accel_m_s2 is None or sample.instance:
            return None
        before_t, self._imu_t = self._imu_t, sample.t
        self._g = math.hypot(*sample.accel_m_s2) / GRAVITY_M_S2
        if self._g < _TRACED_G or not self._in_use(sample.t):
            return None
        return self._feel(sample.t, min(sample.t - before_t, _SAMPLE_S))

    def _in_use(self, t: float) -> bool:
        phase = self.flight.phase
        if phase.airborne or (phase.armed and (phase.effort is None or phase.effort > _LIFTING_EFFORT)):
            self._powered_t = t
        return phase.armed and t - self._powered_t <= _AFTERMATH_S

    def _feel(self, t: float, seconds: float) -> Findings:
        g, limit = self._g, self.settings.impact_g
        self._loads.add(t, g)
        if g < max(limit / 2, _THRUST_MARGIN * self._thrust_g):  # A racer's own thrust reaches 10 g.
            return
        self._shock.append((t, (g - 1) * GRAVITY_M_S2 * seconds))
        if g > limit:
            self._peak_g, self._shock_t = max(g, self._peak_g if t - self._shock_t < _SHOCK_S else 0.0), t
        if t - self._shock_t < _SHOCK_S:
            if t - self._fell_t < _AFTERMATH_S or self._tilt_deg > _THROWN_DEG:
                yield from self._impact("critical")
            elif sum(m_s for when, m_s in self._shock if t - when < _SHOCK_S) > _HARD_M_S:
                yield from self._impact("warning")

    def _impact(self, severity: Severity) -> Findings:
        self._struck_g, self._upright_s = max(self._peak_g, self._struck_g), 0.0
        message = f"The vehicle took an impact of at least {self._peak_g:.0f} g; inspect it before it flies again."
        evidence = {"peak_g": self._peak_g, "limit_g": self.settings.impact_g, "series": self._loads.series()}
        yield from self._crash("impact", severity, message, evidence)

    def on_attitude(self, sample: Attitude) -> Findings | None:
        if not self.flight.armed:
            return None
        t, in_use = sample.t, self._in_use(sample.t)
        self._tilt_deg = tilt_deg(sample)
        self._tilts.add(t, self._tilt_deg)
        if self._tilt_deg < min(_THROWN_DEG, self._lying_deg):
            self._thrown_t = self._lying_t = self._steep_t = math.inf
            if self._tilt_deg < _UPRIGHT_DEG:
                self._upright_t = t
            return None
        if self._thrown_t > t:
            self._thrown_t, self._tipped_in_use, self._sudden = t, in_use, False
        self._sudden |= self._tilt_deg > self._lying_deg and t - self._upright_t < _SUDDEN_S
        if not self._tipped_in_use:
            return None
        return self._judge_flight(t) if self.flight.phase.airborne else self._judge_ground(t, _LYING_S)

    @property
    def _lying_deg(self) -> float:
        return float(_LYING_SHARE * self.settings.flip_tilt_deg)

    def _felt_tilt_deg(self, t: float) -> float | None:
        force = self.flight.phase.force
        return None if t - force.t > _STALE_S else force.tilt_deg if force.g > _WEIGHT_G else 0.0

    def _judge_flight(self, t: float) -> Findings:
        """The accelerometer reads only thrust here, so the second sign is that the motors fight the turn."""
        steep = self._tilt_deg > self.settings.flip_tilt_deg
        self._steep_t = min(self._steep_t, t) if steep else math.inf
        fighting = self._fought_s >= _FIGHTING_S
        if steep or (fighting and (self._felt_tilt_deg(t) or 0.0) > _THROWN_DEG):
            yield from self._upset()  # Meant or not, it is no time to judge the parts.
        if steep:
            if fighting:
                yield from self._flip("critical", self.settings.flip_tilt_deg)
            elif t - self._outputs_t > _STALE_S and t - self._steep_t >= _UNCONFIRMED_S:
                yield from self._flip("warning", self.settings.flip_tilt_deg)

    def _judge_ground(self, t: float, hold_s: float) -> Findings:
        """At rest the accelerometer shows the tilt as well. Motors that fight prove nothing: they obey the estimate."""
        felt_deg = self._felt_tilt_deg(t)
        if felt_deg is None and not self._sudden:
            return
        agreed_deg = self._tilt_deg if felt_deg is None else min(self._tilt_deg, felt_deg)
        if agreed_deg > _THROWN_DEG:
            yield from self._upset()
        self._lying_t = min(self._lying_t, t) if agreed_deg > self._lying_deg else math.inf
        if t - self._lying_t >= hold_s:
            yield from self._flip("warning" if felt_deg is None else "critical", self._lying_deg)

    def _flip(self, severity: Severity, limit_deg: float) -> Findings:
        message = f"The vehicle has tipped over or is tumbling, at {self._tilt_deg:.0f}° of tilt."
        evidence = {"tilt_deg": self._tilt_deg, "limit_deg": limit_deg, "series": self._tilts.series()}
        yield from self._crash("flip", severity, message, evidence)

    def _upset(self) -> Findings:
        self._upright_s = self._normal_s = 0.0
        if not self.flight.upset:
            self._lowest_m = math.inf
            yield Upset(True)

    def _crash(self, kind: str, severity: Severity, message: str, evidence: dict[str, Any]) -> Findings:
        yield from self._upset()
        if self._severity not in (severity, "critical"):
            for other in self.alarms:
                if self._severity:
                    yield Clear(other, "frame", "Replaced by a more severe alarm.")
                else:
                    yield Passed(other, "frame", "Replaced by a new crash.")
            self._severity = severity
            yield Alarm(kind, "frame", severity, message, evidence)

    def tick(self, t: float) -> Findings:
        if self._in_use(t):
            self._loads.add(t, self._g)
        if self.flight.upset:
            yield from self._watch_recovery()
        elif self.flight.flying:
            self._normal_s += 1
            if self._normal_s >= NORMAL_S:
                for kind in self.alarms:
                    yield Passed(kind, "frame", "The vehicle is flying normally again.")

    def _watch_recovery(self) -> Findings:
        phase = self.flight.phase
        self._upright_s = self._upright_s + 1 if phase.cruising else 0.0
        risen_m = 0.0
        if phase.altitude_m is not None and self._upright_s:
            self._lowest_m = min(self._lowest_m, phase.altitude_m)
            risen_m = phase.altitude_m - self._lowest_m
        if self._upright_s <= (_RECOVERED_S if self._severity else _RIGHTED_S):
            return
        if self._severity == "critical":
            if self._struck_g and risen_m < _FLOWN_AWAY_M:
                return
            for kind in self.alarms:
                yield Clear(kind, "frame", "The vehicle has recovered and is flying normally.")
            if self._struck_g:
                message = f"The vehicle flew on after a shock of {self._struck_g:.0f} g; inspect it after landing."
                yield Alarm("impact", "frame", "warning", message, {"peak_g": self._struck_g})
        self._severity, self._struck_g = None, 0.0
        yield Upset(False)

    def end_flight(self) -> Findings:
        if self._thrown_t < math.inf and self._tipped_in_use:  # Disarmed on its side, before the wait was over.
            yield from self._judge_ground(max(self._imu_t, self._thrown_t), 0.0)
        self._thrown_t = math.inf
