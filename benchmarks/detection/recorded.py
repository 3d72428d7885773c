"""Faults with known onsets: those recorded in SITL and on real vehicles, and steps laid over healthy flights."""

import copy
import csv
from collections.abc import Iterable, Iterator
from pathlib import Path

from benchmarks.detection.logs import samples
from benchmarks.detection.scoring import Aircraft, Line, fly, timed
from firmware_bridge._samples import Escs, Motion, Outputs, Sample, Status, Vehicle

# The component that must be named, and the seconds allowed.
SITL_TARGETS = {
    "thrust_loss_10pct": ("propulsion.{motor}", 6),
    "thrust_loss_20pct": ("propulsion.{motor}", 3),
    "thrust_loss_35pct": ("propulsion.{motor}", 3),
    "motor_dead": ("propulsion.{motor}", 0.5),
    "vibration_step": ("propulsion", 5),
    "vibration_ramp": ("propulsion", 20),
    "imu1_accel_stuck": ("imu", 2),
    "imu1_gyro_stopped": ("imu", 2),
    "imu1_accel_bias": ("imu", 10),
    "imu1_gyro_bias": ("imu", 10),
    "battery_voltage_step": ("battery", 5),
    "battery_high_resistance_whole_flight": ("battery", 130),
}
INJECTIONS_PER_FLIGHT = 8
# Thrust lost, the rise in command that the labelled sitl faults show for it, and the seconds allowed.
THRUST_LOSSES = ((0.1, 1.055, 6), (0.2, 1.122, 3))


def sitl_labels(flights: Path) -> list[dict[str, str]]:
    with (flights / "sitl/labels.csv").open() as file:
        return list(csv.DictReader(file))


def sitl(flights: Path) -> Iterator[Line]:
    folder, labels = flights / "sitl", sitl_labels(flights)
    for row in (row for row in labels if row["fault"] != "none"):
        aircraft, onset = Aircraft(), float(row["onset_s"])
        if "whole_flight" in row["fault"]:
            aircraft.fly(samples(folder / "quad_healthy_calm_a.tlog"))
        found = [
            e for e in aircraft.fly(samples(folder / row["file"])).warnings if e.t < float(row["ground_contact_s"])
        ]
        component, allowed = SITL_TARGETS[row["fault"]]
        theirs = f"{float(row['autopilot_warning_s']) - onset:.1f} s" if row["autopilot_warning_s"] else "never"
        yield timed(row["file"].removesuffix(".tlog"), found, component.format(**row), onset, allowed, theirs)


def crazypad(flights: Path) -> Iterator[Line]:
    folder, aircraft = flights / "real/crazypad", Aircraft()
    for log in sorted(folder.glob("normal_flight/*")):
        aircraft.fly(samples(log))
    for cut in ("3mm", "2mm"):
        runs = [copy.deepcopy(aircraft).fly(samples(log)) for log in sorted(folder.glob(f"*M3_{cut}/*"))]
        named = sum([event.component for event in run.warnings] == ["propulsion.3"] for run in runs)
        yield Line(
            f"CrazyPAD, {cut} cut",
            f"motor 3 named in {named} of {len(runs)}",
            named == len(runs) if cut == "3mm" else None,
        )


def scaled_current(stream: Iterable[Sample], onset: float, motor: int, gain: float) -> Iterator[Sample]:
    for sample in stream:
        if isinstance(sample, Escs) and sample.t >= onset and (esc := sample.motors[motor - 1]) and esc.current_a:
            changed = esc._replace(current_a=esc.current_a * gain)
            sample = sample._replace(motors=(*sample.motors[: motor - 1], changed, *sample.motors[motor:]))
        yield sample


def injected(flights: Path) -> Iterator[Line]:
    for name, motor, onset in (("pt1_112_esc2_current_x1.3", 2, 52.0), ("pt1_102_esc3_current_x0.7", 3, 49.3)):
        found = fly(samples(flights / f"real/quiver-mavlink/{name}.tlog")).warnings
        yield timed(name, found, f"propulsion.{motor}", onset, 5)


def injected_everywhere(flights: Path) -> Iterator[Line]:
    """Each motor with each sign, at onsets spread from 12 s after the rotors reach speed to 8 s before they slow."""
    outcomes = []
    for log in sorted(flights.glob("real/quiver/pt1_*.bin")):
        stream = list(samples(log))
        speeds = [(s.t, min(esc.rpm or 0 if esc else 0 for esc in s.motors)) for s in stream if isinstance(s, Escs)]
        top = max(rpm for _, rpm in speeds)
        fast = [t for t, rpm in speeds if rpm > 0.75 * top]
        for number in range(INJECTIONS_PER_FLIGHT):
            onset = fast[0] + 12 + (fast[-1] - fast[0] - 20) * number / (INJECTIONS_PER_FLIGHT - 1)
            motor, gain = number % 4 + 1, (1.3, 0.7)[(number + number // 4) % 2]
            found = fly(scaled_current((s for s in stream if s.t < onset + 6), onset, motor, gain)).warnings
            outcomes.append(
                (
                    timed("", found, f"propulsion.{motor}", onset, 5).met,
                    any(e.component != f"propulsion.{motor}" for e in found),
                )
            )
    met, wrong = (sum(column) for column in zip(*outcomes, strict=True))
    result = f"right motor within 5 s in {met} of {len(outcomes)}; wrong part in {wrong}"
    yield Line("±30 % current, every Quiver flight", result, met == len(outcomes))


def scaled_command(stream: Iterable[Sample], onset: float, motor: int, gain: float) -> Iterator[Sample]:
    for sample in stream:
        if isinstance(sample, Outputs) and sample.t >= onset and (command := sample.motors[motor - 1]):
            changed = min(command * gain, 1.0)
            sample = sample._replace(motors=(*sample.motors[: motor - 1], changed, *sample.motors[motor:]))
        yield sample


def thrust_lost_everywhere(flights: Path) -> Iterator[Line]:
    """Commands alone, in the healthy sitl flights, at onsets spread from 10 s after take-off to 15 s before landing."""
    healthy = [
        (
            row,
            [s for s in samples(flights / "sitl" / row["file"]) if isinstance(s, Vehicle | Status | Motion | Outputs)],
        )
        for row in sitl_labels(flights)
        if row["fault"] == "none"
    ]
    for loss, gain, allowed in THRUST_LOSSES:
        met = wrong = 0
        for row, stream in healthy:
            first, last = float(row["takeoff_s"]) + 10, float(row["ground_contact_s"]) - 15
            for number in range(INJECTIONS_PER_FLIGHT):
                onset, motor = first + (last - first) * number / (INJECTIONS_PER_FLIGHT - 1), number % 4 + 1
                found = fly(scaled_command((s for s in stream if s.t < onset + 7), onset, motor, gain)).warnings
                met += bool(timed("", found, f"propulsion.{motor}", onset, allowed).met)
                wrong += any(event.component != f"propulsion.{motor}" for event in found)
        cases = len(healthy) * INJECTIONS_PER_FLIGHT
        result = f"right motor within {allowed} s in {met} of {cases}; wrong part in {wrong}"
        yield Line(f"{loss:.0%} thrust loss, every healthy sitl flight", result, met == cases)
