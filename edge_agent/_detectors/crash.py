"""Impacts and flips. Whichever comes first is the crash's one alarm."""

import math
from dataclasses import dataclass
from typing import Any

from edge_agent._detectors.core.cues import GRAVITY_M_S2
from edge_agent._detectors.core.detector import NORMAL_S, Detector
from edge_agent._detectors.core.findings import Alarm, Clear, Findings, Passed, Upset
from edge_agent._detectors.core.trace import Trace
from firmware_bridge._samples import Attitude, Imu

_TILTED_S = 0.3  # As in PX4's failure detector.
_PATIENT_S = 3.0  # Once it has flown out of a flip, the next is probably meant as well.
_RECOVERED_S = 5.0
_FLOWN_AWAY_M = 2.0  # A wreck can lie upright with its motors running, but it does not climb.
_LIFTING_EFFORT = 0.2
_TRACED_G = 2.0
_FALLING_G = 0.8
_UNPOWERED_TILT_SHARE = 0.7
_INVERTED_TILT_SHARE = 1.2


@dataclass(frozen=True)
class Settings:
    impact_g: float = 8.0
    """Firm landings that did no harm reach about 5 g."""
    flip_tilt_deg: float = 80.0
    """In powered flight, where a sporty pilot reaches 70°. Off the throttle, seven tenths of it count, close to the
    60° of PX4's failure detector."""


class CrashDetector(Detector):
    alarms = {"impact": ("imu",), "flip": ("attitude",)}
    settings = Settings()

    def start_flight(self) -> None:
        self._launched = self._aerobatic = False
        self._struck_g = self._tilt_deg = self._g = self._upright_s = self._normal_s = 0.0
        self._tilted_t: float | None = None
        self._mean_g, self._lowest_m = 1.0, math.inf
        self._loads = Trace("Acceleration (g)", 0.02)
        self._tilts = Trace("Tilt (°)", 0.1)

    def on_imu(self, sample: Imu) -> Findings:
        if sample.accel_m_s2 is None or not self._launched:
            return
        self._g = g = math.hypot(*sample.accel_m_s2) / GRAVITY_M_S2
        self._mean_g += (g - self._mean_g) / 8
        if g < _TRACED_G:
            return
        self._loads.add(sample.t, g)
        if g > (limit := self.settings.impact_g):
            self._struck_g, self._upright_s = max(g, self._struck_g), 0.0
            message = f"The vehicle took an impact of at least {g:.0f} g; inspect it before it flies again."
            yield from self._crash("impact", message, {"peak_g": g, "limit_g": limit, "series": self._loads.series()})

    def on_attitude(self, sample: Attitude) -> Findings:
        phase = self.flight.phase
        if not phase.armed:
            return
        self._launched = self._launched or phase.airborne
        self._tilt_deg = math.degrees(math.acos(math.cos(sample.roll_rad) * math.cos(sample.pitch_rad)))
        self._tilts.add(sample.t, self._tilt_deg)
        powered = self._launched or (phase.effort or 0.0) > _LIFTING_EFFORT
        steep_deg = self.settings.flip_tilt_deg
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
            yield from self._flip()

    @property
    def _tilt_limit_deg(self) -> float:
        return self.settings.flip_tilt_deg * (1.0 if self.flight.phase.cruising else _UNPOWERED_TILT_SHARE)

    def _flip(self) -> Findings:
        message = f"The vehicle has tipped over or is tumbling, at {self._tilt_deg:.0f}° of tilt."
        limit = self._tilt_limit_deg
        yield from self._crash(
            "flip", message, {"tilt_deg": self._tilt_deg, "limit_deg": limit, "series": self._tilts.series()}
        )

    def _crash(self, kind: str, message: str, evidence: dict[str, Any]) -> Findings:
        if not self.flight.upset:
            self._normal_s, self._lowest_m = 0.0, math.inf
            yield Upset(True)
            yield from self._clear_earlier("Replaced by a new crash.")
            yield Alarm(kind, "frame", "critical", message, evidence)

    def tick(self, t: float) -> Findings:
        flight = self.flight
        self._launched = flight.phase.armed and (self._launched or flight.phase.airborne)
        if self._launched:
            self._loads.add(t, self._g)
        if flight.upset:
            yield from self._watch_recovery()
        elif flight.flying:
            self._normal_s += 1
            if self._normal_s >= NORMAL_S:
                yield from self._clear_earlier("The vehicle is flying normally again.")

    def _watch_recovery(self) -> Findings:
        phase = self.flight.phase
        self._upright_s = self._upright_s + 1 if phase.cruising else 0.0
        risen_m = 0.0
        if phase.altitude_m is not None and self._upright_s:
            self._lowest_m = min(self._lowest_m, phase.altitude_m)
            risen_m = phase.altitude_m - self._lowest_m
        if self._upright_s < _RECOVERED_S or (self._struck_g and risen_m < _FLOWN_AWAY_M):
            return
        crashes = [kind for kind in self.alarms if self.flight.alarm(kind, "frame")]
        for kind in crashes:
            yield Clear(kind, "frame", "The vehicle has recovered and is flying normally.")
        if crashes and self._struck_g:
            message = f"The vehicle flew on after a shock of {self._struck_g:.0f} g; inspect it after landing."
            yield Alarm("impact", "frame", "warning", message, {"peak_g": self._struck_g})
        self._aerobatic, self._struck_g = True, 0.0
        yield Upset(False)

    def end_flight(self) -> Findings:
        if self._tilted_t is not None and self._tilt_deg > self._tilt_limit_deg:  # Disarmed on its side.
            yield from self._flip()
        self._launched, self._tilted_t = False, None

    def _clear_earlier(self, message: str) -> Findings:
        for kind in self.alarms:
            yield Passed(kind, "frame", message)
