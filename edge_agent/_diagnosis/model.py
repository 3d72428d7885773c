"""The diagnosis model that travels in a table: the faults of one arm and of the vehicle, and their tests."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from edge_agent._detectors.registry import installed
from edge_agent._diagnosis.dmatrix import DMatrix
from edge_agent._table.records import Component, Floats, Table
from firmware_bridge._intake import Section, suggest

MAX_FAULTS = 24
MAX_TESTS = 64
DEFAULT_LIFE_HOURS = 10.0


class Fault(NamedTuple):
    part: str
    """The kind of component whose wear makes it likelier."""
    per_motor: bool
    mtbf_hours: float
    """Between sudden faults of this kind. Diagnosis, risk, the fleet's estimate and the plan all use it."""
    title: str
    life_hours: float
    """The mean flight time from the fault to a failure."""
    abrupt: float
    """The share that are failures from their first moment, which no test can see coming."""
    harmless: bool
    """It can explain an alarm, and never ends in a failure."""


@dataclass(frozen=True)
class DiagnosisModel:
    matrix: DMatrix
    faults: tuple[Fault, ...]
    instructions: dict[str, str]
    """For each bench test, what to do and what counts as failing."""
    false_raise: Floats
    """For each test, the chance in a flight of an alarm with no fault. `false_alarm` is that of a mere symptom."""


def table_model(table: Table) -> DiagnosisModel | None:
    """Raises InputError."""
    section = Section(f"table {table.name}", "", table.notes).section("diagnosis")
    return read_model(section, table.components, strict=False)


def read_model(section: Section, components: Iterable[Component], strict: bool) -> DiagnosisModel | None:
    """`strict` is for a model file. A table may come from a later release, with tests and keys that are new to us."""
    faults, tests = section.sections("faults"), section.sections("tests")
    if strict:
        _check_names(section, faults, tests)
    if not faults:
        return None
    if len(faults) > MAX_FAULTS or not 0 < len(tests) <= MAX_TESTS:
        raise section.error("", f"give at most {MAX_FAULTS} faults, and 1 to {MAX_TESTS} tests")

    def pairs(key: str) -> list[list[float]]:
        return [[fault.section(key).number(test, 0, 0, 1) for test in tests] for fault in faults.values()]

    matrix = DMatrix(
        faults=tuple(faults),
        tests=tuple(tests),
        detects=np.array(pairs("detects")),
        pair_false_alarm=np.array(pairs("false_alarms")),
        non_detect=np.array([test.number("non_detect", 0.02, 1e-6, 0.5) for test in tests.values()]),
        false_alarm=np.array([test.number("false_alarm", 0.01, 1e-6, 0.5) for test in tests.values()]),
        cost=np.array([test.positive("minutes", 1) for test in tests.values()]),
    )
    per_motor = {component.name: component.per_motor for component in components}
    parts = {name: fault.choice("part", per_motor) for name, fault in faults.items()}
    return DiagnosisModel(
        matrix,
        tuple(
            Fault(
                parts[name],
                per_motor[parts[name]],
                f.positive("mtbf_hours"),
                f.text("title", name),
                f.positive("life_hours", DEFAULT_LIFE_HOURS),
                f.number("abrupt", 0.1, 0, 1),
                f.flag("harmless"),
            )
            for name, f in faults.items()
        ),
        {name: test.text("instruction") for name, test in tests.items() if "instruction" in test},
        np.array([test.number("false_raise", 1e-5, 1e-9, 0.5) for test in tests.values()]),
    )


def _check_names(section: Section, faults: dict[str, Section], tests: dict[str, Section]) -> None:
    section.only("faults", "tests")
    automatic = installed().tests
    for name, test in tests.items():
        test.only("non_detect", "false_alarm", "false_raise", "minutes", "instruction")
        if "instruction" not in test and name not in automatic:
            raise test.error("", f"no detector runs it, so give it an instruction; or {suggest(name, automatic)}")
    for fault in faults.values():
        fault.only("part", "mtbf_hours", "life_hours", "abrupt", "harmless", "title", "detects", "false_alarms")
        fault.section("detects").only(*tests)
        fault.section("false_alarms").only(*tests)
