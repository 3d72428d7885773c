"""Each battery's cells, voltage and internal resistance."""

import math
from collections import Counter, deque
from collections.abc import Callable
from statistics import median
from typing import Any

from edge_agent._detectors.alarms import Finding, Severity
from edge_agent._detectors.check import Check, Context, Indicator, Reference
from edge_agent._detectors.pack.readings import LOW_CELL_V, PackMeter, Reading, guess_cells
from edge_agent._detectors.pack.resistance import Estimate, ResistanceMeter
from edge_agent._detectors.pack.sag import Fall, SagMeter
from edge_agent._detectors.pack.verdict import PROOF_S, acquit, report
from edge_agent._detectors.trace import Trace
from firmware_bridge._samples import Battery

KINDS = ("cell_imbalance", "pack_sag", "pack_resistance")
_MAX_PACKS = 10
_HOLD_READINGS = 3
_COLD_PER_C = 0.035  # A lithium cell's resistance roughly doubles for each 20 °C of cooling.
_UNKNOWN_COLD = 1.2
_ROOM_C = 25.0


class BatteryCheck(Check):
    def handlers(self) -> dict[type, Callable[[Any], None]]:
        return {Battery: self._battery}

    def start_flight(self) -> None:
        self._packs: dict[int, _Pack] = {}
        self._flown_s = 0

    def _battery(self, sample: Battery) -> None:
        if self.context.phase.armed and sample.instance < _MAX_PACKS:
            self._pack(sample.instance).meter.add(sample)

    def _pack(self, instance: int) -> "_Pack":
        if instance not in self._packs:
            self._packs[instance] = _Pack(self.context, instance)
        return self._packs[instance]

    def tick(self, t: float) -> None:
        self._flown_s += self.context.flying
        for pack in self._packs.values():
            if (reading := pack.meter.take(t)) and self.context.phase.armed and not self.context.upset:
                pack.judge(reading)

    def end_flight(self) -> list[Indicator]:
        if self._flown_s >= PROOF_S and not self.context.upset:
            for instance in range(_MAX_PACKS):  # Also those that were absent, for the sake of their old alarms.
                self._pack(instance).conclude()
        estimate = self._pack(0).resistance.flight
        return [Indicator("battery", "resistance_ohm", *estimate)] if estimate else []


class _Pack:
    """One battery in one flight."""

    def __init__(self, context: Context, instance: int) -> None:
        self.meter = PackMeter()
        self.resistance = ResistanceMeter()
        self._context = context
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
        self._high_readings = 0
        self._symptoms: set[str] = set()

    def judge(self, reading: Reading) -> None:
        flying = self._context.flying
        self._highest_v = max(self._highest_v, reading.voltage_v)
        self._measured_cells = len(reading.cells_v) or self._measured_cells
        if self._start_c is None:
            self._start_c = reading.temperature_c
        self._volts.add(reading.t, reading.voltage_v)
        self.resistance.add(reading, flying)
        self._sag.add(reading, self._context.phase.effort, flying)
        if len(reading.cells_v) > 1:
            self._check_cells(reading)
        if flying:
            self._check_sag()
            self._check_resistance(reading)

    def conclude(self) -> None:
        if self._symptoms:
            return
        for kind in KINDS:
            acquit(self._context, kind, "battery", self._subject, self._checked_s[kind] >= PROOF_S / 2)
        if self.resistance.flight and not self._high_readings:
            self._learn(self.resistance.flight)

    @property
    def _cells(self) -> int:
        stated = None if self._subject else self._context.vehicle.battery_cells
        return self._measured_cells or stated or guess_cells(self._highest_v)

    def _reference(self, name: str) -> Reference:
        return self._context.reference("battery", f"{name}/{self._cells}s/{self._subject}")

    def _learn(self, estimate: Estimate) -> None:
        self._reference("resistance_ohm").learn(estimate.ohm)
        if self._start_c is not None:
            self._reference("temperature_c").learn(self._start_c)

    def _note(self, symptom: str, size: float) -> None:
        if not self._subject:
            self._context.symptoms[symptom] = {0: size}

    def _report(self, kind: str, severity: Severity, message: str, trace: Trace, **evidence: Any) -> None:
        self._symptoms.add(kind)
        evidence["series"] = trace.series()
        report(
            self._context, Finding(kind, "battery", severity, message, evidence, self._subject), KINDS, self._symptoms
        )

    def _check_cells(self, reading: Reading) -> None:
        lowest_v, *others_v = sorted(reading.cells_v)
        typical_v = median(others_v)
        gap_v, cell = typical_v - lowest_v, reading.cells_v.index(lowest_v) + 1
        limit_v = self._context.settings.pack_cell_gap_v * (3 if typical_v < LOW_CELL_V else 1)
        self._gaps.add(reading.t, gap_v)
        self._note("cell_imbalance", gap_v / limit_v)
        self._checked_s["cell_imbalance"] += self._context.flying
        self._low_cells.append(cell if gap_v > limit_v else None)
        if self._low_cells.count(cell) == _HOLD_READINGS:
            message = f"{self._name} has a weak cell: cell {cell} is {gap_v:.2f} V below the others."
            evidence = {"cell": cell, "gap_v": gap_v, "limit_v": limit_v, "cells_v": list(reading.cells_v)}
            self._report("cell_imbalance", "warning", message, self._gaps, **evidence)

    def _check_sag(self) -> None:
        settings, estimate = self._context.settings, self.resistance.flight
        collapse = self._sag.collapse(settings.pack_collapse_share)
        step = self._sag.step(estimate.ohm if estimate else None, self._cells, settings.pack_step_share)
        self._checked_s["pack_sag"] += collapse is not None and collapse.share > 0
        if collapse and collapse.share > collapse.limit:
            self._report_fall(collapse, "critical", "collapsed", "under load; land now")
        elif step and step.share > step.limit:
            self._report_fall(step, "warning", "dropped", "with no load to explain it; check its cells and connector")

    def _report_fall(self, fall: Fall, severity: Severity, verb: str, ending: str) -> None:
        message = f"{self._name} {verb} from {fall.from_v:.1f} to {fall.to_v:.1f} V {ending}."
        self._report("pack_sag", severity, message, self._volts, **fall._asdict())

    def _check_resistance(self, reading: Reading) -> None:
        meter, reference = self.resistance, self._reference("resistance_ohm")
        if meter.flight is None:
            return
        self._checked_s["pack_resistance"] += 1
        self._ohms.add(reading.t, 1000 * (meter.recent or meter.flight).ohm)
        ratio = self._context.settings.pack_resistance_ratio
        if usual := (reference.centre if reference else meter.early.ohm if meter.early else 0):
            self._note("pack_resistance", ((meter.recent or meter.flight).ohm / usual - 1) / (ratio - 1))
        emptying = reading.voltage_v + meter.flight.ohm * (reading.current_a or 0.0) < LOW_CELL_V * self._cells
        if reference:
            limit_ohm = max(reference.centre * ratio * self._allowance(), reference.centre + 4 * reference.spread)
            if _exceeds(meter.flight, limit_ohm * (1.5 if emptying else 1)):
                self._high(meter.flight, reference.centre, limit_ohm, "in earlier flights")
                return
        if meter.early and meter.recent and not emptying:
            limit_ohm = ratio * (meter.early.ohm + meter.early.sd_ohm)
            if _exceeds(meter.recent, limit_ohm):
                self._high(meter.recent, meter.early.ohm, limit_ohm, "after take-off")
                if self._symptoms and not reference:  # Or the next flight would take the fault for normal.
                    self._learn(meter.early)
                return
        self._high_readings = 0

    def _allowance(self) -> float:
        """How much more resistance than in earlier flights the cold, or another pack, would explain."""
        known = self._context.pack_known and not self._subject
        swap = 1.0 if known else self._context.settings.pack_swap_allowance
        earlier = self._reference("temperature_c")
        if self._start_c is None:
            return swap * _UNKNOWN_COLD
        colder_c = (earlier.centre if earlier else _ROOM_C) - self._start_c
        return swap * math.exp(_COLD_PER_C * min(max(0.0, colder_c), 60.0))

    def _high(self, estimate: Estimate, baseline_ohm: float, limit_ohm: float, when: str) -> None:
        self._high_readings += 1
        if self._high_readings >= _HOLD_READINGS:
            message = (
                f"{self._name} has a resistance of {1000 * estimate.ohm:.0f} mΩ against {1000 * baseline_ohm:.0f} mΩ "
                f"{when}; it may be worn, very cold or badly connected."
            )
            evidence = {"resistance_ohm": estimate.ohm, "sd_ohm": estimate.sd_ohm, "baseline_ohm": baseline_ohm}
            self._report("pack_resistance", "warning", message, self._ohms, limit_ohm=limit_ohm, **evidence)


def _exceeds(estimate: Estimate, limit_ohm: float) -> bool:
    return estimate.ohm - 2 * estimate.sd_ohm > limit_ohm
