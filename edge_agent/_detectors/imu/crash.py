"""Impacts and flips. Whichever comes first is the crash's one alarm."""

import math
from collections.abc import Callable
from typing import Any

from edge_agent._detectors.alarms import Finding
from edge_agent._detectors.check import NORMAL_S, Check, Indicator
from edge_agent._detectors.imu.common import GRAVITY_M_S2
from edge_agent._detectors.trace import Trace
from firmware_bridge._samples import Attitude, Imu

_KINDS = ("impact", "flip")
_TILTED_S = 0.3  # As in PX4's failure detector.
_PATIENT_S = 3.0  # Once it has flown out of a flip, the next is probably meant as well.
_RECOVERED_S = 5.0
_FLOWN_AWAY_M = 2.0  # A wreck can lie upright with its motors running, but it does not climb.
_LIFTING_EFFORT = 0.2
_TRACED_G = 2.0
_FALLING_G = 0.8
_UNPOWERED_TILT_SHARE = 0.7
_INVERTED_TILT_SHARE = 1.2


class CrashCheck(Check):
    def handlers(self) -> dict[type, Callable[[Any], None]]:
        return {Imu: self._imu, Attitude: self._attitude}

    def start_flight(self) -> None:
        self._launched = self._aerobatic = False
        self._struck_g = self._tilt_deg = self._g = self._upright_s = self._normal_s = 0.0
        self._tilted_t: float | None = None
        self._mean_g, self._lowest_m = 1.0, math.inf
        self._loads = Trace("Acceleration (g)", 0.02)
        self._tilts = Trace("Tilt (°)", 0.1)

    def _imu(self, sample: Imu) -> None:
        if sample.accel_m_s2 is None or not self._launched:
            return
        self._g = g = math.hypot(*sample.accel_m_s2) / GRAVITY_M_S2
        self._mean_g += (g - self._mean_g) / 8
        if g < _TRACED_G:
            return
        self._loads.add(sample.t, g)
        if g > (limit := self.context.settings.impact_g):
            self._struck_g, self._upright_s = max(g, self._struck_g), 0.0
            message = f"The vehicle took an impact of at least {g:.0f} g; inspect it before it flies again."
            self._crash("impact", message, {"peak_g": g, "limit_g": limit, "series": self._loads.series()})

    def _attitude(self, sample: Attitude) -> None:
        phase = self.context.phase
        if not phase.armed:
            return
        self._launched = self._launched or phase.airborne
        self._tilt_deg = math.degrees(math.acos(math.cos(sample.roll_rad) * math.cos(sample.pitch_rad)))
        self._tilts.add(sample.t, self._tilt_deg)
        powered = self._launched or (phase.effort or 0.0) > _LIFTING_EFFORT
        steep_deg = self.context.settings.flip_tilt_deg
        if self._tilt_deg <= _UNPOWERED_TILT_SHARE * steep_deg or not powered:
            self._tilted_t = None
            return
        self._upright_s = 0.0
        if self._tilted_t is None:
            self._tilted_t = sample.t
        # Off the throttle and falling, it either flies out of the turn or is about to report its impact.
        patient = self._aerobatic or (not phase.cruising and self._mean_g < _FALLING_G)
        hold_s = 0.0 if self._tilt_deg > _INVERTED_TILT_SHARE * steep_deg else _TILTED_S
        if self._tilt_deg > self._tilt_limit_deg and sample.t - self._tilted_t >= (_PATIENT_S if patient else hold_s):
            self._flip()

    @property
    def _tilt_limit_deg(self) -> float:
        return self.context.settings.flip_tilt_deg * (1.0 if self.context.phase.cruising else _UNPOWERED_TILT_SHARE)

    def _flip(self) -> None:
        message = f"The vehicle has tipped over or is tumbling, at {self._tilt_deg:.0f}° of tilt."
        limit = self._tilt_limit_deg
        self._crash("flip", message, {"tilt_deg": self._tilt_deg, "limit_deg": limit, "series": self._tilts.series()})

    def _crash(self, kind: str, message: str, evidence: dict[str, Any]) -> None:
        if not self.context.upset:
            self.context.upset, self._normal_s, self._lowest_m = True, 0.0, math.inf
            self._clear_earlier("Replaced by a new crash.")
            self.context.alarms.raise_(Finding(kind, "frame", "critical", message, evidence))

    def tick(self, t: float) -> None:
        context = self.context
        self._launched = context.phase.armed and (self._launched or context.phase.airborne)
        if self._launched:
            self._loads.add(t, self._g)
        if context.upset:
            self._watch_recovery()
        elif context.flying:
            self._normal_s += 1
            if self._normal_s >= NORMAL_S:
                self._clear_earlier("The vehicle is flying normally again.")

    def _watch_recovery(self) -> None:
        phase, alarms = self.context.phase, self.context.alarms
        self._upright_s = self._upright_s + 1 if phase.cruising else 0.0
        risen_m = 0.0
        if phase.altitude_m is not None and self._upright_s:
            self._lowest_m = min(self._lowest_m, phase.altitude_m)
            risen_m = phase.altitude_m - self._lowest_m
        if self._upright_s < _RECOVERED_S or (self._struck_g and risen_m < _FLOWN_AWAY_M):
            return
        crashes = [kind for kind in _KINDS if alarms.get(kind, "frame")]
        for kind in crashes:
            alarms.clear(kind, "frame", "The vehicle has recovered and is flying normally.")
        if crashes and self._struck_g:
            message = f"The vehicle flew on after a shock of {self._struck_g:.0f} g; inspect it after landing."
            alarms.raise_(Finding("impact", "frame", "warning", message, {"peak_g": self._struck_g}))
        self.context.upset, self._aerobatic, self._struck_g = False, True, 0.0

    def end_flight(self) -> list[Indicator]:
        if self._tilted_t is not None and self._tilt_deg > self._tilt_limit_deg:  # Disarmed on its side.
            self._flip()
        self._launched, self._tilted_t = False, None
        return []

    def _clear_earlier(self, message: str) -> None:
        for kind in _KINDS:
            self.context.clear_earlier(kind, "frame", message)
