"""Fly a vehicle's life through the real agent, flight by flight, with wear, sudden faults and tests that err.

The truth is drawn here, as events in time. It shares only names and figures with the agent's fault network.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import msgpack
import numpy as np

from edge_agent._config import Config
from edge_agent._detectors.core.findings import Alarm, Passed
from edge_agent._detectors.registry import installed
from edge_agent._mqtt.connection import Received
from edge_agent._pipeline.memory import Memory
from edge_agent._pipeline.pipeline import Pipeline
from edge_agent._prognostics.history import Entry, Measurement, Service
from edge_agent._prognostics.signals import Segment
from edge_agent._prognostics.wear import WearState
from edge_agent._schema.codec import ROOT
from edge_agent._schema.messages import Event, Indicator, Report
from edge_agent._table.records import Table
from precompute_server._fleet.batch import Batch
from precompute_server._fleet.store import Store
from precompute_server._simulation.ageing import AgeingVehicle, Habits, Sortie, Truth


@dataclass(frozen=True)
class FaultTruth:
    """How sudden faults and tests differ from the table's. Each mapping is by the name of a fault or a test."""

    rate: Mapping[str, float] = field(default_factory=dict)
    """How many times as often it begins."""
    abrupt: Mapping[str, float] = field(default_factory=dict)
    life_hours: Mapping[str, float] = field(default_factory=dict)
    life_shape: float = 1.0
    """Of the Weibull time from a fault to its failure. The agent takes it to be 1."""
    sensitivity: Mapping[str, float] = field(default_factory=dict)
    """What multiplies that test's chance of seeing each fault."""
    false_raise: Mapping[str, float] = field(default_factory=dict)
    vehicle_scatter: float = 0.0
    """Standard deviation of the log of a rate that all of a vehicle's faults share. Its mean is 1."""


class Fault(NamedTuple):
    name: str
    part: str
    fails_at: float
    """In the vehicle's flight hours."""


class Outcome(NamedTuple):
    hours: float
    failed: list[str]
    alarms: list[Alarm]
    passed: list[str]
    sortie: Sortie


class Airframe:
    """What really happens to a vehicle. A part that fails is replaced at once."""

    def __init__(
        self, table: Table, name: str, wear: Truth, faults: FaultTruth, habits: Habits, seed: list[int]
    ) -> None:
        self.ageing, self.hours = AgeingVehicle(table, name, wear, habits, seed), 0.0
        self.faults: list[Fault] = []
        self._truth, self._motors, self._random = faults, habits.motors, np.random.default_rng([*seed, 1])
        self._kinds: dict[str, dict[str, Any]] = table.notes["diagnosis"]["faults"]
        self._tests = {
            name: test for name, test in table.notes["diagnosis"]["tests"].items() if "instruction" not in test
        }
        self._parts = list(self.ageing.remaining_hours())
        self._proneness = math.exp(faults.vehicle_scatter * (self._random.normal() - faults.vehicle_scatter / 2))

    def fly(self) -> Outcome:
        sortie = self.ageing.fly()
        hours = sum(entry.seconds for entry in sortie.flight if isinstance(entry, Segment)) / 3600
        self.faults += self._onsets(hours)
        self.hours += hours
        worn = [entry.part for entry in sortie.after if isinstance(entry, Service) and entry.action == "failed"]
        broken = list(dict.fromkeys(f.part for f in self.faults if f.fails_at <= self.hours and f.part not in worn))
        after = [*sortie.after, *(e for part in broken for e in (Service("failed", part), *self.ageing.renew(part)))]
        self.faults = [fault for fault in self.faults if fault.part not in worn + broken]
        return Outcome(hours, worn + broken, *self._test(), sortie._replace(after=after))

    def renew(self, part: str) -> list[Entry]:
        self.faults = [fault for fault in self.faults if fault.part != part]
        return self.ageing.renew(part)

    def seen_by(self, test: str, fault: Fault) -> float:
        chance = self._kinds[fault.name].get("detects", {}).get(test, 0.0) * self._truth.sensitivity.get(test, 1.0)
        return float(chance * (1 - self._tests[test].get("non_detect", 0.02)))

    def _onsets(self, hours: float) -> Iterator[Fault]:
        truth, random = self._truth, self._random
        for name, kind in self._kinds.items():
            parts = [part for part in self._parts if part.partition(".")[0] == kind["part"]]
            rate = len(parts) * self._proneness * truth.rate.get(name, 1.0) / kind["mtbf_hours"]
            for _ in range(random.poisson(rate * hours)):
                life = truth.life_hours.get(name, kind.get("life_hours", 10.0))
                life *= random.weibull(truth.life_shape) / math.gamma(1 + 1 / truth.life_shape)
                if kind.get("harmless"):
                    life = math.inf
                elif random.random() < truth.abrupt.get(name, kind.get("abrupt", 0.1)):
                    life = 0.0
                yield Fault(name, str(random.choice(parts)), self.hours + random.uniform(0, hours) + life)

    def _test(self) -> tuple[list[Alarm], list[str]]:
        alarms, passed = [], []
        for name, test in self._tests.items():
            parts = [fault.part for fault in self.faults if self._random.random() < self.seen_by(name, fault)]
            if self._random.random() < self._truth.false_raise.get(name, test.get("false_raise", 1e-5)):
                parts.append(f"any.{self._random.integers(self._motors) + 1}")
            check = installed().tests[name]
            evidence = {"change": check.sign}
            alarms += [
                Alarm(check.kind, self._place(name, part), "warning", f"{name} failed.", evidence) for part in parts
            ]
            passed += [] if parts else [name]
        return alarms, passed

    def _place(self, test: str, part: str) -> str:
        """A test names the arm, or else the part whose faults it sees best."""
        best = max(self._kinds.values(), key=lambda kind: kind.get("detects", {}).get(test, 0.0))["part"]
        motor = part.partition(".")[2]
        return str(best) if best in self._parts else f"propulsion.{motor}" if motor else "propulsion"


class Operation:
    """An airframe with an agent on board, and a mechanic who records what is done."""

    def __init__(self, airframe: Airframe, table: Table, motors: int = 4) -> None:
        self.airframe = airframe
        self.pipeline = Pipeline(WearState(table, motors), Memory(airframe.ageing.name, "only"), Config(), live=True)
        self.pipeline.clock.start(0.0)
        self.pipeline.clock.last_data_t = 0.0
        self.messages: list[Report] = []

    def fly(self) -> Outcome:
        outcome = self.airframe.fly()
        self._record(outcome.sortie.before)
        segments = [entry for entry in outcome.sortie.flight if isinstance(entry, Segment)]
        indicators = [Indicator(*entry) for entry in outcome.sortie.flight if isinstance(entry, Measurement)]
        earlier = [(alarm, alarm.diagnosis.alarm_test) for alarm in self.alarms() if alarm.diagnosis]
        gone = [
            Passed(alarm.kind, alarm.component, "Normal again.") for alarm, test in earlier if test in outcome.passed
        ]
        self.pipeline.add_flight(segments, indicators, outcome.passed, [*gone, *outcome.alarms])
        self._record(outcome.sortie.after)
        return outcome

    def alarms(self) -> list[Event]:
        """The open ones that a test raised."""
        return [alarm for alarm in self.pipeline.alarms.open.values() if alarm.diagnosis]

    def investigate(self, alarm: Event, noted: bool = True) -> list[str]:
        """Find what is behind it, and return the parts replaced. Unless `noted`, the records omit the finding."""
        assert alarm.diagnosis
        test, motor = alarm.diagnosis.alarm_test, alarm.component.partition(".")[2]
        found = [
            fault
            for fault in self.airframe.faults
            if self.airframe.seen_by(test, fault) and (not motor or fault.part.partition(".")[2] in ("", motor))
        ][:1]
        finding = {"found": found[0].name if found else "nothing"} if noted else {}
        arm = (found[0].part.partition(".")[2] if found else "") or "1"
        # Whatever this fault has raised elsewhere is closed with the same finding.
        for other in self.alarms():
            assert other.diagnosis
            shares = any(
                self.airframe.seen_by(other.diagnosis.alarm_test, fault)
                and other.component.partition(".")[2] in ("", fault.part.partition(".")[2])
                for fault in found
            )
            if (other.id == alarm.id or shares) and other in self.alarms():
                part = other.component.replace("propulsion", "rotor") + f".{arm}" * (other.component == "propulsion")
                self.pipeline.record({"action": "inspected", "part": part, **finding})
        for fault in found:
            self.renew(fault.part)
        return [fault.part for fault in found]

    def renew(self, part: str) -> None:
        self._record(self.airframe.renew(part))

    def _record(self, entries: list[Entry]) -> None:
        for entry in (entry for entry in entries if isinstance(entry, Service)):
            subject = {"pack": entry.pack} if entry.action == "pack" else {"part": entry.part}
            self.pipeline.record({"action": entry.action, **subject})
        self.messages += self.pipeline.drain().messages


def store_messages(folder: Path, messages: Mapping[str, Iterable[Report]]) -> None:
    """By vehicle. They go into the ground's store as if they had come from the broker."""
    with closing(Store(folder)) as store:
        for vehicle, reports in messages.items():
            batch = Batch(store.vehicle_ids())
            for report in reports:
                batch.add(Received(f"{ROOT}/{vehicle}/{report.topic}", msgpack.packb(report.to_dict()), False), 0.0)
            store.write(batch)
