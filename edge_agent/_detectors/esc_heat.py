"""An ESC that runs hot. Its rise in temperature should follow the square of its current, as the other ESCs' does."""

import math
from collections import defaultdict, deque
from dataclasses import dataclass
from statistics import fmean, median

from edge_agent._detectors.core.detector import Detector, DiagnosticTest
from edge_agent._detectors.core.findings import Alarm, BaselineValue, Findings, Passed, Symptom
from edge_agent._detectors.core.precedence import arm
from edge_agent._detectors.core.trace import Trace
from edge_agent._schema.messages import Indicator

_THERMAL_LAG_S = 60.0  # Assumed, for an ESC in the propeller's wash.
_HOT_S = 5
_COOL_S = 120
_REFERENCE_S = 60
_LEAST_S, _LAST_S = 30, 10
_LEAST_RISE_C = 2.0
_READING_SD_C = 0.4  # Two readings in whole degrees.
_AIRFLOW_SD = 0.2  # Wind, sun and the heat left from the last flight. From the Quiver's flights.


@dataclass(frozen=True)
class Settings:
    esc_heat_c: float = 20.0
    """How much further than usual an ESC may run above the others, after allowing for its load."""


class EscHeatDetector(Detector):
    alarms = {"esc_heat": ("esc_temperature",)}
    baselined = ("esc_heat",)
    settings = Settings()
    indicators = ("heating_c_a",)
    tests = (DiagnosticTest("esc_hot", "esc_heat", 1),)

    def start_flight(self) -> None:
        self._start: dict[int, float] = {}
        self._heating: dict[int, float] = {}
        self._amps: dict[int, float] = defaultdict(float)
        """Lagged as the temperature is."""
        self._rises: dict[int, deque[tuple[float, float]]] = defaultdict(lambda: deque(maxlen=_LAST_S))
        self._excess: dict[int, float] = {}
        self._sizes: dict[int, float] = {}
        self._run: dict[int, int] = {}
        self._traces: dict[int, Trace] = defaultdict(lambda: Trace("°C above what its load explains", 2))
        self._seconds = 0

    def tick(self, t: float) -> Findings:
        signals = self.flight.signals
        motors = range(1, (len(self.flight.vehicle.rotors) or self.flight.vehicle.motor_count or 0) + 1)
        celsius = {motor: signals[f"esc_c.{motor}"].mean for motor in motors if f"esc_c.{motor}" in signals}
        if len(celsius) < 3 or not self.flight.flying:
            return
        self._seconds += 1
        for motor, value in celsius.items():
            self._start.setdefault(motor, value)
            amps = signals.get(f"esc_current_a.{motor}")
            heating = self._heating.get(motor, 0.0)
            self._heating[motor] = heating + ((amps.mean**2 if amps else 1.0) - heating) / _THERMAL_LAG_S
            if amps:
                self._amps[motor] += (amps.mean - self._amps[motor]) / _THERMAL_LAG_S
                self._rises[motor].append((value - self._start[motor], self._amps[motor]))
        coolest = min(self._start.values())
        for motor, value in celsius.items():
            others = [other for other in celsius if other != motor]
            usual_rise = median(celsius[other] - coolest for other in others)
            load = self._heating[motor] / max(median(self._heating[other] for other in others), 1e-9)
            # A sensor that reads high, or an ESC still warm from the last flight, is no fault.
            head_start = max(self._start[motor] - median(self._start[other] for other in others), 0)
            self._excess[motor] = value - coolest - head_start - max(usual_rise * load, usual_rise)
            yield from self._judge(t, motor, value)

    def end_flight(self) -> Findings:
        if self._seconds >= _REFERENCE_S and not self.flight.alarmed("propulsion", "esc"):
            for motor, excess in self._excess.items():
                yield BaselineValue(f"esc.{motor}", "heat", excess)
        if self._seconds >= _LEAST_S and not self.flight.upset:
            yield from self._indicators()

    def _indicators(self) -> Findings:
        """At a hover's current an ESC loses most in switching, so its rise goes with the current, not its square."""
        for motor, seconds in self._rises.items():
            rise_c, amps = map(fmean, zip(*seconds, strict=True))
            if rise_c >= _LEAST_RISE_C and amps > 0:
                # One that began warmer than the others has been losing that heat meanwhile.
                warm_c = (self._start[motor] - median(self._start.values())) / 2
                sd_c = math.hypot(_READING_SD_C, warm_c, _AIRFLOW_SD * rise_c)
                yield Indicator(f"esc.{motor}", "heating_c_a", rise_c / amps, sd_c / amps)

    def _judge(self, t: float, motor: int, celsius: float) -> Findings:
        flight, component = self.flight, f"esc.{motor}"
        baseline = flight.baseline(component, "heat")
        excess = self._excess[motor] - (max(baseline.centre, 0) if baseline else 0)
        limit = max(self.settings.esc_heat_c, 5 * baseline.spread)
        self._sizes[motor] = excess / limit
        yield Symptom("esc_heat", self._sizes)
        self._traces[motor].add(t, excess)
        run = self._run.get(motor, 0)
        self._run[motor] = run = max(run, 0) + 1 if excess > limit else min(run, 0) - 1 if excess < limit / 2 else 0
        if run >= _HOT_S and not any(a.component == arm(motor) and flight.is_current(a) for a in flight.arm_alarms()):
            message = (
                f"ESC {motor} is at {celsius:.0f} °C, {excess:.0f} °C hotter than its load explains; check its cooling."
            )
            evidence = {
                "temperature_c": celsius,
                "excess_c": excess,
                "limit_c": limit,
                "series": self._traces[motor].series(),
            }
            yield Alarm("esc_heat", component, "warning", message, evidence)
        elif run <= -_COOL_S:
            yield Passed("esc_heat", component, f"ESC {motor} runs at a normal temperature again.")
