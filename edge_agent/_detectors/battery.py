"""Each battery's cells, voltage and internal resistance."""

import math
from collections import Counter, deque
from dataclasses import dataclass
from statistics import fmean, median
from typing import Any

from edge_agent._detectors.core.detector import IF_DELIBERATE, Detector, DiagnosticTest
from edge_agent._detectors.core.findings import Alarm, BaselineValue, Findings, Passed, Symptom
from edge_agent._detectors.core.precedence import raise_one_of
from edge_agent._detectors.core.state import Baseline, FlightState
from edge_agent._detectors.core.trace import Trace
from edge_agent._detectors.estimators.charge import charge_at
from edge_agent._detectors.estimators.pack_readings import LOW_CELL_V, PROOF_S, Mean, PackMeter, Reading, guess_cells
from edge_agent._detectors.estimators.resistance import Estimate, ResistanceMeter
from edge_agent._detectors.estimators.sag import Fall, Motors, SagMeter
from edge_agent._schema.messages import Indicator, Severity
from firmware_bridge._samples import Battery

_MAX_PACKS = 10
_HOLD_READINGS = 3
_BASELINE_ERRORS = 3.0  # A noisy current biases a slope towards zero, so a poor baseline is probably a low one.
_COLD_PER_C = 0.035  # A lithium cell's resistance roughly doubles for each 20 °C of cooling.
_UNKNOWN_COLD = 1.2
_ROOM_C = 25.0
_FLYING_SD = 0.05  # How sharply the pilot flies decides how much polarisation is counted. From the Quiver's flights.
_CORE_SD_C = 3.0  # The sensor is on the outside of the cells.
_LOADED_ERROR_V = 0.03  # Of a cell's voltage at rest, as inferred under load.
_EARLIER = "in earlier flights"


@dataclass(frozen=True)
class Settings:
    pack_resistance_ratio: float = 1.6
    """Resistance over its baseline that is a warning. Charge and warmth move a healthy pack by about a quarter."""
    pack_swap_allowance: float = 1.25
    """Widens that ratio between flights when the pack has no id, since packs of one type differ."""
    pack_step_share: float = 0.035
    """The smallest unexplained step, as a share of the voltage. Discharge takes a minute or more to lose as much."""
    pack_collapse_share: float = 0.25
    """The share of the voltage lost within half a minute that means land, if a second sensor bears it out. A full
    cell is then near 3.1 V."""
    pack_cell_gap_v: float = 0.15
    """How far one cell may lie below the others. Matched cells stay within about 0.05 V under load."""


class BatteryDetector(Detector):
    alarms = {
        "cell_imbalance": ("cells",),
        "pack_sag": ("pack_voltage",),
        "pack_resistance": ("pack_voltage", "pack_current"),
        "voltage_sensor": (),
    }
    baselined = ("pack_resistance",)
    settings = Settings()
    indicators = ("resistance_ohm", "temperature_c", "charge")
    tests = (
        DiagnosticTest("pack_resistance_high", "pack_resistance", 1),
        DiagnosticTest("cell_low", "cell_imbalance", 1),
        DiagnosticTest("pack_sag", "pack_sag"),
    )

    def start_flight(self) -> None:
        self._packs: dict[int, _Pack] = {}
        self._flown_s = 0

    def on_battery(self, sample: Battery) -> None:
        if self.flight.phase.armed and sample.instance < _MAX_PACKS:
            self._pack(sample.instance).meter.add(sample)

    def _pack(self, instance: int) -> "_Pack":
        if instance not in self._packs:
            self._packs[instance] = _Pack(self.flight, self.settings, instance)
        return self._packs[instance]

    def tick(self, t: float) -> Findings:
        self._flown_s += self.flight.flying
        for pack in self._packs.values():
            if (reading := pack.meter.take(t)) and self.flight.phase.armed and not self.flight.upset:
                throttle = self._mean("command.")
                motors = Motors(throttle, self._mean("esc_voltage_v."), throttle or self.flight.phase.effort or 0.0)
                yield from pack.judge(reading, motors)

    def _mean(self, prefix: str) -> float:
        return fmean([level.mean for name, level in self.flight.signals.items() if name.startswith(prefix)] or [0.0])

    def end_flight(self) -> Findings:
        if self._flown_s >= PROOF_S and not self.flight.upset:
            for instance in range(_MAX_PACKS):  # Also those that were absent, for the sake of their old alarms.
                yield from self._pack(instance).conclude()
        yield from self._pack(0).indicators()


class _Pack:
    """One battery in one flight."""

    def __init__(self, flight: FlightState, settings: Settings, instance: int) -> None:
        self.meter = PackMeter()
        self.resistance = ResistanceMeter()
        self._flight, self.settings = flight, settings
        self._subject = f"battery {instance + 1}" if instance else ""
        self._name = self._subject.capitalize() or "The battery"
        self._sag = SagMeter()
        self._volts = Trace("Pack voltage (V)")
        self._ohms = Trace("Pack resistance (mΩ)")
        self._gaps = Trace("Lowest cell below the others (V)")
        self._low_cells: deque[int | None] = deque(maxlen=_HOLD_READINGS)
        self._checked_s: Counter[str] = Counter()
        self._highest_v = 0.0
        self._measured_cells = 0
        self._start_c: float | None = None
        self._celsius, self._resting_v = Mean(), Mean()
        """While the resistance was being measured."""
        self._high_readings = 0
        self._symptoms: set[str] = set()

    def judge(self, reading: Reading, motors: Motors) -> Findings:
        flying = self._flight.flying
        self._highest_v = max(self._highest_v, reading.voltage_v)
        self._measured_cells = len(reading.cells_v) or self._measured_cells
        if self._start_c is None:
            self._start_c = reading.temperature_c
        self._volts.add(reading.t, reading.voltage_v)
        self.resistance.add(reading, flying)
        if flying and not self.resistance.is_full:
            self._celsius.add(reading.temperature_c)
            if self.resistance.flight and reading.current_a is not None:
                self._resting_v.add(reading.voltage_v + self.resistance.flight.ohm * reading.current_a)
        self._sag.add(reading, motors, flying)
        if len(reading.cells_v) > 1:
            yield from self._check_cells(reading)
        if flying:
            yield from self._check_sag()
            yield from self._check_resistance(reading)

    def conclude(self) -> Findings:
        if self._symptoms:
            return
        for kind in BatteryDetector.alarms:
            message = "The battery was normal throughout a later flight."
            yield Passed(kind, "battery", message, self._subject, measured=self._checked_s[kind] >= PROOF_S / 2)
        if self.resistance.flight and not self._high_readings:
            yield from self._learn(self.resistance.flight)

    def indicators(self) -> Findings:
        """The resistance, and the conditions under which it was measured."""
        if self.resistance.flight:
            ohm, sd_ohm = self.resistance.flight
            yield Indicator("battery", "resistance_ohm", ohm, math.hypot(sd_ohm, _FLYING_SD * ohm))
            if (celsius := self._celsius.take()) is not None:
                yield Indicator("battery", "temperature_c", celsius, _CORE_SD_C)
            if charge := charge_at((self._resting_v.take() or 0.0) / self._cells, _LOADED_ERROR_V):
                yield Indicator("battery", "charge", *charge)

    @property
    def _cells(self) -> int:
        stated = None if self._subject else self._flight.vehicle.battery_cells
        return self._measured_cells or stated or guess_cells(self._highest_v)

    def _baseline(self, name: str) -> Baseline:
        return self._flight.baseline("battery", self._key(name))

    def _key(self, name: str) -> str:
        return f"{name}/{self._cells}s/{self._subject}"

    def _learn(self, estimate: Estimate) -> Findings:
        yield BaselineValue("battery", self._key("resistance_ohm"), estimate.ohm)
        yield BaselineValue("battery", self._key("resistance_sd_ohm"), estimate.fit_sd_ohm)
        if self._start_c is not None:
            yield BaselineValue("battery", self._key("temperature_c"), self._start_c)

    def _note(self, symptom: str, size: float) -> Findings:
        if not self._subject:
            yield Symptom(symptom, {0: size})

    def _report(self, kind: str, severity: Severity, message: str, trace: Trace, **evidence: Any) -> Findings:
        self._symptoms.add(kind)
        evidence["series"] = trace.series()
        yield from raise_one_of(
            self._flight,
            Alarm(kind, "battery", severity, message, evidence, self._subject),
            BatteryDetector.alarms,
            self._symptoms,
        )

    def _check_cells(self, reading: Reading) -> Findings:
        lowest_v, *others_v = sorted(reading.cells_v)
        typical_v = median(others_v)
        gap_v, cell = typical_v - lowest_v, reading.cells_v.index(lowest_v) + 1
        limit_v = self.settings.pack_cell_gap_v * (3 if typical_v < LOW_CELL_V else 1)
        self._gaps.add(reading.t, gap_v)
        yield from self._note("cell_imbalance", gap_v / limit_v)
        self._checked_s["cell_imbalance"] += self._flight.flying
        self._low_cells.append(cell if gap_v > limit_v else None)
        if self._low_cells.count(cell) == _HOLD_READINGS:
            message = f"{self._name} has a weak cell: cell {cell} is {gap_v:.2f} V below the others."
            evidence = {"cell": cell, "gap_v": gap_v, "limit_v": limit_v, "cells_v": list(reading.cells_v)}
            yield from self._report("cell_imbalance", "warning", message, self._gaps, **evidence)

    def _check_sag(self) -> Findings:
        settings, ohm = self.settings, self.resistance.flight.ohm if self.resistance.flight else None
        collapse = self._sag.collapse(ohm, self._cells, settings.pack_collapse_share)
        step = self._sag.step(ohm, self._cells, max(settings.pack_step_share, self.meter.resolution.share))
        self._checked_s.update(("pack_sag", "voltage_sensor") if collapse and collapse.share > 0 else ())
        if collapse and collapse.share > collapse.limit:
            yield from self._report_fall(collapse, collapsed=True)
        elif step and step.share > step.limit:
            yield from self._report_fall(step, collapsed=False)

    def _report_fall(self, fall: Fall, collapsed: bool) -> Findings:
        volts = f"from {fall.from_v:.1f} to {fall.to_v:.1f} V"
        severity: Severity = "critical" if collapsed and fall.real else "warning"
        # Another battery may feed something other than the motors.
        kind = "voltage_sensor" if fall.real is False and not self._subject else "pack_sag"
        if kind == "voltage_sensor":
            message = (
                f"The battery's voltage reading fell {volts}, but the motors show no such loss; check the voltage "
                "sensor and its lead, since the low-battery failsafe relies on them."
            )
        elif severity == "critical":
            message = f"{self._name} collapsed {volts} under load; land now."
        else:
            how = "under load" if collapsed else "with no load to explain it"
            suspects = "cells and connector" if fall.real else "cells, connector and voltage sensor"
            message = f"{self._name} dropped {volts} {how}; check its {suspects}."
        yield from self._report(kind, severity, message, self._volts, **fall._asdict())

    def _check_resistance(self, reading: Reading) -> Findings:
        meter, baseline = self.resistance, self._baseline("resistance_ohm")
        if meter.flight is None:
            return
        self._checked_s["pack_resistance"] += 1
        self._ohms.add(reading.t, 1000 * (meter.recent or meter.flight).ohm)
        ratio = self.settings.pack_resistance_ratio
        if usual := (baseline.centre if baseline else meter.early.ohm if meter.early else 0):
            yield from self._note("pack_resistance", ((meter.recent or meter.flight).ohm / usual - 1) / (ratio - 1))
        emptying = reading.voltage_v + meter.flight.ohm * (reading.current_a or 0.0) < LOW_CELL_V * self._cells
        # At first the take-off is the only step. It reads high, and a baseline is of whole flights.
        if baseline and self._checked_s["pack_resistance"] >= PROOF_S:
            errors = self._baseline("resistance_sd_ohm")
            usual_ohm = baseline.centre + (_BASELINE_ERRORS * errors.centre / math.sqrt(len(errors)) if errors else 0.0)
            limit_ohm = max(usual_ohm * ratio * self._allowance(), baseline.centre + 4 * baseline.spread)
            if _exceeds(meter.flight, limit_ohm * (1.5 if emptying else 1)):
                yield from self._high(meter.flight, baseline.centre, limit_ohm, _EARLIER)
                return
        if meter.early and meter.recent and not emptying:
            limit_ohm = ratio * (meter.early.ohm + meter.early.sd_ohm)
            if _exceeds(meter.recent, limit_ohm):
                yield from self._high(meter.recent, meter.early.ohm, limit_ohm, "after take-off")
                if self._symptoms and not baseline:  # Or the next flight would take the fault for normal.
                    yield from self._learn(meter.early)
                return
        self._high_readings = 0

    def _allowance(self) -> float:
        """How much more resistance than in earlier flights the cold, or another pack, would explain."""
        known = self._flight.pack_known and not self._subject
        swap = 1.0 if known else self.settings.pack_swap_allowance
        earlier = self._baseline("temperature_c")
        if self._start_c is None and not earlier:
            return swap * _UNKNOWN_COLD
        # Autopilots send 0 °C for "no sensor", so a pack that used to report its temperature may be just that cold.
        colder_c = (earlier.centre if earlier else _ROOM_C) - (self._start_c or 0.0)
        return swap * math.exp(_COLD_PER_C * min(max(0.0, colder_c), 60.0))

    def _high(self, estimate: Estimate, baseline_ohm: float, limit_ohm: float, when: str) -> Findings:
        self._high_readings += 1
        if self._high_readings >= _HOLD_READINGS:
            message = (
                f"{self._name} has a resistance of {1000 * estimate.ohm:.0f} mΩ against {1000 * baseline_ohm:.0f} mΩ "
                f"{when}; it may be worn, very cold or badly connected."
            ) + IF_DELIBERATE * (when == _EARLIER)
            evidence = {"resistance_ohm": estimate.ohm, "sd_ohm": estimate.sd_ohm, "baseline_ohm": baseline_ohm}
            yield from self._report("pack_resistance", "warning", message, self._ohms, limit_ohm=limit_ohm, **evidence)


def _exceeds(estimate: Estimate, limit_ohm: float) -> bool:
    return estimate.ohm - 2 * estimate.sd_ohm > limit_ohm
