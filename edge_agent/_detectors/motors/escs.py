"""The ESCs themselves: their heat, their own fault flags, and their silence."""

import math
from collections import defaultdict
from collections.abc import Callable
from statistics import median
from typing import Any

from edge_agent._detectors.alarms import Finding
from edge_agent._detectors.check import NORMAL_S, Check, Indicator
from edge_agent._detectors.motors.arms import arm
from edge_agent._detectors.trace import Trace
from firmware_bridge._samples import Escs

_THERMAL_LAG_S = 60.0  # Assumed, for an ESC in the propeller's wash.
_HOT_S = 5
_COOL_S = 120
_REFERENCE_S = 60
_ALL_SILENT_S = 8.0  # Longer than for one ESC, since a ground station may have slowed the stream.
_FLAG_S = 0.3


class EscHeatCheck(Check):
    """An ESC's rise in temperature follows the square of its current, as the other ESCs' does."""

    def start_flight(self) -> None:
        self._start: dict[int, float] = {}
        self._heating: dict[int, float] = {}
        self._excess: dict[int, float] = {}
        self._run: dict[int, int] = {}
        self._traces: dict[int, Trace] = defaultdict(lambda: Trace("°C above what its load explains", 2))
        self._seconds = 0

    def tick(self, t: float) -> None:
        signals = self.context.signals
        motors = range(1, (self.context.vehicle.motor_count or 0) + 1)
        celsius = {motor: signals[f"esc_c.{motor}"].mean for motor in motors if f"esc_c.{motor}" in signals}
        if len(celsius) < 3 or not self.context.flying:
            return
        self._seconds += 1
        for motor, value in celsius.items():
            self._start.setdefault(motor, value)
            amps = signals.get(f"esc_current_a.{motor}")
            heating = self._heating.get(motor, 0.0)
            self._heating[motor] = heating + ((amps.mean**2 if amps else 1.0) - heating) / _THERMAL_LAG_S
        coolest = min(self._start.values())
        for motor, value in celsius.items():
            others = [other for other in celsius if other != motor]
            usual_rise = median(celsius[other] - coolest for other in others)
            load = self._heating[motor] / max(median(self._heating[other] for other in others), 1e-9)
            # A sensor that reads high, or an ESC still warm from the last flight, is no fault.
            head_start = max(self._start[motor] - median(self._start[other] for other in others), 0)
            self._excess[motor] = value - coolest - head_start - max(usual_rise * load, usual_rise)
            self._judge(t, motor, value)

    def end_flight(self) -> list[Indicator]:
        if self._seconds >= _REFERENCE_S and not self.context.alarmed("propulsion", "esc"):
            for motor, excess in self._excess.items():
                self.context.reference(f"esc.{motor}", "heat").learn(excess)
        return []

    def _judge(self, t: float, motor: int, celsius: float) -> None:
        context, component = self.context, f"esc.{motor}"
        reference = context.reference(component, "heat")
        excess = self._excess[motor] - (max(reference.centre, 0) if reference else 0)
        limit = max(context.settings.esc_heat_c, 5 * reference.spread)
        context.symptoms.setdefault("esc_heat", {})[motor] = excess / limit
        self._traces[motor].add(t, excess)
        run = self._run.get(motor, 0)
        self._run[motor] = run = max(run, 0) + 1 if excess > limit else min(run, 0) - 1 if excess < limit / 2 else 0
        if run >= _HOT_S and all(alarm["component"] != arm(motor) for alarm in context.arm_alarms()):
            message = (
                f"ESC {motor} is at {celsius:.0f} °C, {excess:.0f} °C hotter than its load explains; check its cooling."
            )
            evidence = {
                "temperature_c": celsius,
                "excess_c": excess,
                "limit_c": limit,
                "series": self._traces[motor].series(),
            }
            context.alarms.raise_(Finding("esc_heat", component, "warning", message, evidence))
        elif run <= -_COOL_S:
            context.clear_earlier("esc_heat", component, f"ESC {motor} runs at a normal temperature again.")


class EscReportCheck(Check):
    """Telemetry that stops is a fault of the telemetry. It says nothing about the motor, which may be turning well."""

    def handlers(self) -> dict[type, Callable[[Any], None]]:
        return {Escs: self._escs}

    def start_flight(self) -> None:
        self._heard: dict[int, float] = {}
        self._stale: set[int] = set()
        self._flagged: dict[int, float] = {}
        self._troubled_t = -math.inf
        self._started_t: float | None = None

    def tick(self, t: float) -> None:
        context = self.context
        if not context.phase.airborne or context.upset or not self._heard:
            return
        latest = max(self._heard.values())
        if t - latest > _ALL_SILENT_S:
            self._troubled_t = t
            message = "Telemetry from all ESCs has stopped, so the motors are only partly watched."
            context.alarms.raise_(Finding("esc_dropout", "link", "info", message, {"silent_s": t - latest}))
            return
        context.alarms.clear("esc_dropout", "link", "ESC telemetry is back.")
        for motor, heard in self._heard.items():
            if motor in self._stale and latest - heard > context.settings.esc_silence_s:
                self._troubled_t = t
                message = f"ESC {motor} has stopped reporting; check its telemetry wire."
                context.alarms.raise_(
                    Finding("esc_dropout", f"esc.{motor}", "warning", message, {"silent_s": t - heard})
                )
        self._started_t = self._started_t or t
        if t - max(self._started_t, self._troubled_t) >= NORMAL_S:
            for motor in self._heard.keys() - self._stale:
                for kind in ("esc_dropout", "esc_fault"):
                    context.clear_earlier(kind, f"esc.{motor}", f"ESC {motor} reports normally again.")

    def _escs(self, sample: Escs) -> None:
        for motor, esc in enumerate(sample.motors, 1):
            if esc is None:
                continue
            if esc.stale:
                self._stale.add(motor)
                self._heard.setdefault(motor, sample.t)
                continue
            self._stale.discard(motor)
            self._heard[motor] = sample.t
            if not esc.faults or not self.context.phase.armed or self.context.upset:
                self._flagged.pop(motor, None)
            elif sample.t - self._flagged.setdefault(motor, sample.t) >= _FLAG_S:
                self._troubled_t = sample.t
                message = f"ESC {motor} reports a fault of its own: {', '.join(esc.faults)}."
                self.context.alarms.raise_(
                    Finding("esc_fault", f"esc.{motor}", "warning", message, {"flags": esc.faults})
                )
