"""The ESCs' own fault flags, and their silence."""

import math
from dataclasses import dataclass

from edge_agent._detectors.core.detector import NORMAL_S, Detector, DiagnosticTest
from edge_agent._detectors.core.findings import Alarm, Clear, Findings, Passed
from firmware_bridge._samples import Escs

_ALL_SILENT_S = 8.0  # Longer than for one ESC, since a ground station may have slowed the stream.
_FLAG_S = 0.3


@dataclass(frozen=True)
class Settings:
    esc_silence_s: float = 3.0
    """How long ESC telemetry may be stale while armed."""


class EscReportDetector(Detector):
    """Telemetry that stops is a fault of the telemetry. It says nothing about the motor, which may be turning well."""

    alarms = {"esc_fault": (), "esc_dropout": ()}
    settings = Settings()
    tests = (DiagnosticTest("esc_fault", "esc_fault"), DiagnosticTest("esc_dropout", "esc_dropout"))

    def start_flight(self) -> None:
        self._heard: dict[int, float] = {}
        self._stale: set[int] = set()
        self._flagged: dict[int, float] = {}
        self._troubled_t = -math.inf
        self._started_t: float | None = None

    def tick(self, t: float) -> Findings:
        flight = self.flight
        if not flight.phase.airborne or flight.upset or not self._heard:
            return
        latest = max(self._heard.values())
        if t - latest > _ALL_SILENT_S:
            self._troubled_t = t
            message = "Telemetry from all ESCs has stopped, so the motors are only partly watched."
            yield Alarm("esc_dropout", "link", "info", message, {"silent_s": t - latest})
            return
        yield Clear("esc_dropout", "link", "ESC telemetry is back.")
        for motor, heard in self._heard.items():
            if motor in self._stale and latest - heard > self.settings.esc_silence_s:
                self._troubled_t = t
                message = f"ESC {motor} has stopped reporting; check its telemetry wire."
                yield Alarm("esc_dropout", f"esc.{motor}", "warning", message, {"silent_s": t - heard})
        self._started_t = self._started_t or t
        if t - max(self._started_t, self._troubled_t) >= NORMAL_S:
            for motor in self._heard.keys() - self._stale:
                for kind in ("esc_dropout", "esc_fault"):
                    yield Passed(kind, f"esc.{motor}", f"ESC {motor} reports normally again.")

    def on_escs(self, sample: Escs) -> Findings:
        for motor, esc in enumerate(sample.motors, 1):
            if esc is None:
                continue
            if esc.stale:
                self._stale.add(motor)
                self._heard.setdefault(motor, sample.t)
                continue
            self._stale.discard(motor)
            self._heard[motor] = sample.t
            if not esc.faults or not self.flight.phase.armed or self.flight.upset:
                self._flagged.pop(motor, None)
            elif sample.t - self._flagged.setdefault(motor, sample.t) >= _FLAG_S:
                self._troubled_t = sample.t
                message = f"ESC {motor} reports a fault of its own: {', '.join(esc.faults)}."
                yield Alarm("esc_fault", f"esc.{motor}", "warning", message, {"flags": esc.faults})
