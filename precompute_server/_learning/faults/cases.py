"""Gather a vehicle's alarms, findings and failures into cases, so that each fault counts once."""

import logging
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any, NamedTuple

from edge_agent._diagnosis.model import DiagnosisModel
from edge_agent._pipeline.records import NOTHING
from precompute_server._fleet.outcomes import LATE_FLIGHTS, Failure, Sortie, read_failures, read_sorties
from precompute_server._fleet.reader import Fleet
from precompute_server._fleet.validation import mapping, name, number

DELIBERATE = "deliberate"
_MOST_RECORDS = 5000  # Of one vehicle's alarms, or of its failures. Matching them takes the square.
_log = logging.getLogger(__name__)


@dataclass
class Raised:
    """An alarm that a test of the diagnosis raised. `start` and `end` count the vehicle's sorties."""

    test: str
    motor: str
    start: int
    end: int
    results: Mapping[str, Any]
    """What the tests said at that moment."""
    found: str | None = None
    """A fault, `nothing` or `deliberate`. None if nobody said, and the flights after it do not."""
    serviced: bool = False
    """Maintenance closed it, and so took away any fault behind it."""
    lapsed: bool = False
    """A later flight closed it, which a test that misses can do too."""


@dataclass
class Case:
    """One fault: found at the bench, or shown by a failure."""

    part: str
    motor: str
    fault: str | None
    end: int
    """The last sortie flown with the fault."""
    failed: bool = False
    alarms: list[Raised] = field(default_factory=list)

    @property
    def start(self) -> int:
        return min([self.end, *(alarm.start for alarm in self.alarms)])

    @property
    def warned(self) -> bool:
        """An alarm in the very flight of the failure is no warning."""
        return not self.failed or self.start < self.end

    def is_on(self, motor: str) -> bool:
        return not (motor and self.motor) or motor == self.motor

    def ends_in(self, failure: Failure) -> bool:
        """A critical alarm alone may name only the arm, and counts only if the fault was found behind it."""
        (part, _, motor), at = failure.part.partition("."), failure.sortie
        known = failure.recorded or any(alarm.start <= at <= alarm.end for alarm in self.alarms)
        here = self.start <= at <= self.end and part in (self.part, "propulsion") and self.is_on(motor)
        return known and here and not self.failed


class Experience(NamedTuple):
    """Of one vehicle."""

    vehicle: str
    sorties: list[Sortie]
    clock: list[float]
    """The hours flown by the end of each sortie."""
    alarms: list[Raised]
    cases: list[Case]

    def runs(self) -> Counter[str]:
        """By test, the flights in which it is known to have run."""
        runs = Counter(test for sortie in self.sorties for test in sortie.passed or ())
        for test, start in {(alarm.test, alarm.start) for alarm in self.alarms}:
            runs[test] += (passed := self.sorties[start].passed) is not None and test not in passed
        return runs

    def results(self, case: Case) -> dict[str, bool]:
        """True for each test that failed in the flight of the first alarm. Later, an open alarm hides the passes."""
        first = [alarm for alarm in case.alarms if alarm.start == case.start]
        if not (first and case.warned) or (passed := self.sorties[case.start].passed) is None:
            return {}
        said = [(test, result) for alarm in first for test, result in alarm.results.items()]
        passes = [*passed, *(test for test, result in said if result == "pass")]
        fails = [*(alarm.test for alarm in first), *(test for test, result in said if result == "fail")]
        return dict.fromkeys(passes, False) | dict.fromkeys(fails, True)

    def bench_results(self, case: Case) -> dict[str, bool]:
        """The first result of each bench test on that part or arm, between the first alarm and the end."""
        found: dict[str, bool] = {}
        for record in (record for sortie in self.sorties[case.start : case.end + 1] for record in sortie.services):
            evidence, (part, _, motor) = mapping(record.get("evidence")), record["component"].partition(".")
            there = (motor or part) == (case.motor or case.part)
            if there and (test := name(evidence.get("test"))) and evidence.get("result") in ("pass", "fail"):
                found.setdefault(test, evidence["result"] == "fail")
        return found


def read_experience(fleet: Fleet, model: DiagnosisModel) -> list[Experience]:
    found = (_experience(fleet, vehicle.id, model) for vehicle in fleet.vehicles(0))
    return [each for each in found if each]


def _experience(fleet: Fleet, vehicle: str, model: DiagnosisModel) -> Experience | None:
    sorties = read_sorties(fleet, vehicle)
    clock = list(accumulate(sortie.hours for sortie in sorties))
    if not (clock and clock[-1]):
        return None
    alarms, failures = list(_alarms(fleet, vehicle, sorties, model)), read_failures(sorties)
    if max(len(alarms), len(failures)) > _MOST_RECORDS:
        _log.warning("%s: left out of what the faults learn, with over %d alarms or failures", vehicle, _MOST_RECORDS)
        return None
    cases = _findings(alarms, sorties, model)
    for failure in failures:
        (part, _, motor), at = failure.part.partition("."), failure.sortie
        if same := next((case for case in cases if case.ends_in(failure)), None):
            same.failed, same.end, same.motor = True, at, same.motor or motor
        elif failure.recorded and any(fault.part == part and not fault.harmless for fault in model.faults):
            cases.append(Case(part, motor, None, at, failed=True))
    latest_first = sorted(alarms, key=lambda alarm: -alarm.start)
    for case in cases:
        _adopt(case, latest_first, model)
    for alarm in (alarm for alarm in alarms if alarm.found is None and alarm.lapsed):
        after = sorties[alarm.start + 1 : alarm.start + 1 + LATE_FLIGHTS]
        if sum(alarm.test in (sortie.passed or ()) for sortie in after) == LATE_FLIGHTS:
            alarm.found = NOTHING  # It led to nothing, and its test went on passing.
    return Experience(vehicle, sorties, clock, alarms, cases)


def _alarms(fleet: Fleet, vehicle: str, sorties: list[Sortie], model: DiagnosisModel) -> Iterator[Raised]:
    flown = {identity: index for index, sortie in enumerate(sorties) for identity in sortie.ids}
    events = [event.payload for event in fleet.events(vehicle)]
    closings = {str(event.get("clears")): event for event in events if event["state"] == "cleared"}
    for event in events:
        diagnosis, start = mapping(event.get("diagnosis")), flown.get(str(event.get("flight")))
        if event["state"] != "raised" or start is None or diagnosis.get("alarm_test") not in model.matrix.tests:
            continue
        motor = event["component"].partition(".")[2]
        alarm = Raised(diagnosis["alarm_test"], motor, start, len(sorties) - 1, mapping(diagnosis.get("tests")))
        if closing := closings.get(str(event["id"])):
            alarm.found = name(mapping(closing.get("evidence")).get("found"))
            alarm.lapsed = closing.get("flight") is not None
            alarm.serviced = not alarm.lapsed
            era = str(sorties[start].last.get("history"))
            when = (False, (number(closing.get("flight_hours")) or 0.0) + 1e-6)
            after = bisect_right(sorties, when, start, key=lambda sortie: _place(sortie, era))
            alarm.end = max(after - 1, start)
        yield alarm


def _place(sortie: Sortie, era: str) -> tuple[bool, float]:
    return str(sortie.last.get("history")) != era, number(sortie.last.get("flight_hours")) or 0.0


def _mendings(sorties: list[Sortie]) -> dict[tuple[str, str], list[int]]:
    """By kind of part and arm, the sorties after which it was rid of its faults. No arm stands for any."""
    mended: dict[tuple[str, str], list[int]] = {}
    pack = None
    for index, sortie in enumerate(sorties):
        for record in sortie.services:
            evidence, (part, _, motor) = mapping(record.get("evidence")), record["component"].partition(".")
            action, swapped = evidence.get("action"), False
            if action == "pack":  # A pack takes its faults with it.
                old, pack = pack, name(evidence.get("pack"))
                swapped = not pack or pack != old
            # With no alarm open, only the record's sentence carries the finding.
            sound = action == "inspected" and f". Found: {NOTHING}." in str(record.get("message"))
            if action == "replaced" or sound or swapped:
                for arm in {motor, ""}:
                    mended.setdefault((part, arm), []).append(index)
    return mended


def _findings(alarms: list[Raised], sorties: list[Sortie], model: DiagnosisModel) -> list[Case]:
    """A fault that was found lasts until its own part is mended. Until then, the same finding there is one case."""
    cases: list[Case] = []
    mended = _mendings(sorties)
    for alarm in sorted(alarms, key=lambda alarm: (alarm.end, not alarm.motor)):
        if alarm.found in model.matrix.faults:
            fault = model.faults[model.matrix.faults.index(alarm.found)]
            same = (c for c in cases if c.fault == alarm.found and alarm.start <= c.end and c.is_on(alarm.motor))
            if not (case := next(same, None)):
                motor = alarm.motor * fault.per_motor
                ends = [*mended.get((fault.part, motor), ()), len(sorties) - 1]
                cases.append(case := Case(fault.part, motor, alarm.found, ends[bisect_left(ends, alarm.end)]))
            case.alarms.append(alarm)
        elif alarm.found not in (NOTHING, DELIBERATE):
            alarm.found = None
    return cases


def _adopt(case: Case, latest_first: list[Raised], model: DiagnosisModel) -> None:
    """Alarms with no finding belong to a case if they lead up to it, and its fault could have raised them."""
    matrix, start = model.matrix, case.start
    rows = [i for i, f in enumerate(model.faults) if f.part == case.part and case.fault in (None, matrix.faults[i])]
    tests = {test for test, chance in zip(matrix.tests, matrix.detects[rows].max(axis=0), strict=True) if chance}
    for alarm in latest_first:
        leads_up = alarm.start <= case.end and alarm.end + LATE_FLIGHTS * alarm.lapsed >= start
        if alarm.found is None and leads_up and alarm.test in tests and case.is_on(alarm.motor):
            alarm.found, start = case.fault or case.part, min(start, alarm.start)
            case.alarms.append(alarm)
