"""The detectors as the tests of a D-matrix: what each says at the moment of an alarm."""

from collections.abc import Collection, Iterable, Mapping

from edge_agent._detectors.core.detector import DiagnosticTest
from edge_agent._detectors.registry import installed
from edge_agent._schema.messages import Event

# As shares of what would raise an alarm. Between the two, a test says nothing.
_FAILS, _PASSES = 0.6, 0.35

Symptoms = Mapping[str, Mapping[int, float]]


def alarm_test(alarm: Event) -> str | None:
    """The test that this alarm is a failure of. A `change` below zero in its evidence says that something fell."""
    change = alarm.evidence.get("change")
    sign = -1 if isinstance(change, float | int) and change < 0 else 1
    tests = installed().tests.values()
    return next((test.name for test in tests if test.kind == alarm.kind and test.sign in (0, sign)), None)


def suspect_motor(component: str, symptoms: Symptoms) -> int | None:
    """The motor that an alarm names or, for one on `propulsion`, the motor whose symptoms stand out."""
    number = component.partition(".")[2]
    if number or component != "propulsion":
        return int(number) if number else None
    sizes = (
        (test.sign * size, motor) for test in _graded() for motor, size in symptoms.get(test.kind, {}).items() if motor
    )
    size, motor = max(sizes, default=(0.0, 0))
    return motor if size > _FAILS else None


def results(symptoms: Symptoms, alarms: Iterable[Event], motor: int | None) -> dict[str, bool]:
    """True for a test that fails. A test that cannot run, or is in doubt, is left out."""
    found = {}
    for test in _graded():
        sizes = symptoms.get(test.kind, {})
        size = sizes.get(0, sizes.get(motor or 0))
        if size is not None and not _PASSES <= test.sign * size <= _FAILS:
            found[test.name] = test.sign * size > _FAILS
    for alarm in alarms:
        if (failed := alarm_test(alarm)) and alarm.component.partition(".")[2] in ("", str(motor)):
            found[failed] = True
    return found


def passes(symptoms: Symptoms, alarms: Iterable[Event], blocked: Collection[str]) -> list[str]:
    """At the end of a flight, the tests that could run in it and that passed on every motor."""
    alarmed, needs = {alarm.kind for alarm in alarms}, installed().needs

    def has_passed(test: DiagnosticTest) -> bool:
        sizes = symptoms.get(test.kind, {}).values() if test.sign else [0.0]
        return bool(sizes) and all(test.sign * size < _PASSES for size in sizes)

    ran = (test for test in installed().tests.values() if test.kind in needs and test.kind not in blocked)
    return [test.name for test in ran if test.kind not in alarmed and has_passed(test)]


def _graded() -> list[DiagnosticTest]:
    return [test for test in installed().tests.values() if test.sign]
