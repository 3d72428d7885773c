"""The detectors as the tests of a D-matrix: what each says at the moment of an alarm."""

from collections.abc import Iterable, Mapping
from typing import Any

# A graded test: the symptom that it reads, and the sign that fails it.
_GRADED = {
    "command_high": ("thrust_loss", 1),
    "speed_low": ("rotor_speed", -1),
    "speed_high": ("rotor_speed", 1),
    "power_high": ("rotor_power", 1),
    "power_low": ("rotor_power", -1),
    "esc_hot": ("esc_heat", 1),
    "vibration_high": ("vibration", 1),
    "pack_resistance_high": ("pack_resistance", 1),
    "cell_low": ("cell_imbalance", 1),
    "wiring_drop": ("wiring_resistance", 1),
}
# These are known only by their alarms, so they fail or say nothing.
_BY_ALARM = (
    "motor_stopped",
    "rotor_blocked",
    "esc_fault",
    "esc_dropout",
    "pack_sag",
    "imu_frozen",
    "imu_bias",
    "clipping",
)
DETECTOR_TESTS = (*_GRADED, *_BY_ALARM)
# As shares of what would raise an alarm. Between the two, a test says nothing.
_FAILS, _PASSES = 0.6, 0.35

Symptoms = Mapping[str, Mapping[int, float]]


def alarm_test(alarm: Mapping[str, Any]) -> str | None:
    """The test that this alarm is a failure of."""
    sign = -1 if alarm["evidence"].get("change", 0) < 0 else 1
    graded = (test for test, source in _GRADED.items() if source == (alarm["kind"], sign))
    return alarm["kind"] if alarm["kind"] in _BY_ALARM else next(graded, None)


def suspect_motor(component: str, symptoms: Symptoms) -> int | None:
    """The motor that an alarm names or, for one on `propulsion`, the motor whose symptoms stand out."""
    number = component.partition(".")[2]
    if number or component != "propulsion":
        return int(number) if number else None
    sizes = (
        (sign * size, motor)
        for name, sign in _GRADED.values()
        for motor, size in symptoms.get(name, {}).items()
        if motor
    )
    size, motor = max(sizes, default=(0.0, 0))
    return motor if size > _FAILS else None


def results(symptoms: Symptoms, alarms: Iterable[Mapping[str, Any]], motor: int | None) -> dict[str, bool]:
    """True for a test that fails. A test that cannot run, or is in doubt, is left out."""
    found = {}
    for test, (name, sign) in _GRADED.items():
        sizes = symptoms.get(name, {})
        size = sizes.get(0, sizes.get(motor or 0))
        if size is not None and not _PASSES <= sign * size <= _FAILS:
            found[test] = sign * size > _FAILS
    for alarm in alarms:
        if (failed := alarm_test(alarm)) and alarm["component"].partition(".")[2] in ("", str(motor)):
            found[failed] = True
    return found
