"""The detection scorecard: every labelled flight through the real pipeline, on default settings.

python -m benchmarks.detection [FLIGHTS_FOLDER]
"""

import copy
import csv
import functools
import sys
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, Literal, NamedTuple

from edge_agent._config import Config
from edge_agent._pipeline.memory import Memory
from edge_agent._pipeline.pipeline import Pipeline
from edge_agent._prognostics.wear import WearState
from edge_agent._table.file import load
from firmware_bridge._logs import read_log
from firmware_bridge._samples import Escs, Motion, Outputs, Sample, Status, Vehicle
from precompute_server._simulation.scenario import Airframe, Flight, Telemetry
from precompute_server._simulation.tlog import write_tlog

FLIGHTS = Path(__file__).resolve().parents[2] / "shared/flights"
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
# The alarm kinds that count, the onset, and the seconds allowed.
REAL_TARGETS = [
    ("quiver/pt1_088.bin", "tip-over", ("impact", "flip"), 387.6, 3),
    ("px4/ekf_failure.ulg", "impact", ("impact", "flip"), 115.7, 3),
    ("px4/ekf_failure.ulg", "blocked rotors", ("rotor_blocked",), 116.2, 3),
    ("dronekit/log171.bin", "flip", ("impact", "flip"), 238.9, 3),
    ("dronekit/flight.tlog", "battery collapse (from arming)", ("pack_sag",), 462.0, 60),
]
HEALTHY_PX4 = ("esc_status_log", "quadrotor_local", "battery_brownout")
INJECTIONS_PER_FLIGHT = 8
# Thrust lost, the rise in command that the labelled sitl faults show for it, and the seconds allowed.
THRUST_LOSSES = ((0.1, 1.055, 6), (0.2, 1.122, 3))
# Motors and ESC telemetry; then seconds and roughness. The second flight lasts until the pack is empty.
SIMULATED_VEHICLES: tuple[tuple[int, Literal["full", "rpm", "none"]], ...] = (
    (4, "full"),
    (4, "none"),
    (6, "rpm"),
    (8, "full"),
)
SIMULATED_FLIGHTS = ((90, 0.3), (3600, 1.0), (120, 2.0))
shipped_table = functools.cache(load)


class Line(NamedTuple):
    case: str
    result: str
    autopilot: str
    met: bool | None


class Run(NamedTuple):
    warnings: list[dict[str, Any]]
    hours: float


def samples(path: Path) -> Iterator[Sample]:
    return read_log(path, Config().bridge)


def fly(stream: Iterable[Sample], memory: Memory | None = None) -> Run:
    memory = memory or Memory("bench")
    pipeline = Pipeline(WearState(shipped_table(), memory.motor_count), memory, Config())
    pipeline.feed(stream)
    pipeline.finish("log_ended")
    events = [message.to_dict() for message in pipeline.drain().messages if message.topic == "event"]
    ours = [e for e in events if e["state"] == "raised" and e["severity"] != "info" and e["component"] != "autopilot"]
    return Run(ours, pipeline.wear.flight_hours)


def quiet(case: str, runs: list[Run], allowed: int | None) -> Line:
    found, hours = [event for run in runs for event in run.warnings], sum(run.hours for run in runs)
    named = "".join(f"; {event['component']} {event['kind']}" for event in found)
    result = f"{len(found)} warnings in {hours:.2f} h ({len(found) / hours:.1f} an hour){named}"
    return Line(case, result, "", None if allowed is None else len(found) <= allowed)


def timed(
    case: str, found: list[dict[str, Any]], component: str, onset: float, allowed: float, theirs: str = ""
) -> Line:
    """Met if the first alarm names the right part in time, and no other motor is blamed."""
    if not found:
        return Line(case, "not found", theirs, False)
    first, delay = found[0], found[0]["t"] - onset
    others = "".join(f"; then {event['component']} {event['kind']}" for event in found[1:])
    wrong = any("." in event["component"] and event["component"] != component for event in found)
    met = first["component"] == component and 0 <= delay <= allowed and not wrong
    return Line(
        case, f"{first['component']} {first['kind']} after {delay:.1f} s (target {allowed:g}){others}", theirs, met
    )


def sitl_labels(flights: Path) -> list[dict[str, str]]:
    with (flights / "sitl/labels.csv").open() as file:
        return list(csv.DictReader(file))


def sitl(flights: Path) -> Iterator[Line]:
    folder, labels = flights / "sitl", sitl_labels(flights)
    yield quiet("sitl, healthy", [fly(samples(folder / row["file"])) for row in labels if row["fault"] == "none"], 0)
    for row in (row for row in labels if row["fault"] != "none"):
        memory, onset = Memory("bench"), float(row["onset_s"])
        if "whole_flight" in row["fault"]:
            fly(samples(folder / "quad_healthy_calm_a.tlog"), memory)
        found = [
            e for e in fly(samples(folder / row["file"]), memory).warnings if e["t"] < float(row["ground_contact_s"])
        ]
        component, allowed = SITL_TARGETS[row["fault"]]
        theirs = f"{float(row['autopilot_warning_s']) - onset:.1f} s" if row["autopilot_warning_s"] else "never"
        yield timed(row["file"].removesuffix(".tlog"), found, component.format(**row), onset, allowed, theirs)


def healthy_runs(real: Path) -> dict[str, Run]:
    """The Quiver flights share one state."""
    memory = Memory("bench")
    quiver = [f"quiver/{log.name}" for log in sorted(real.glob("quiver/pt1_*.bin")) if log.stem != "pt1_088"]
    others = ["quiver/pt2_002_ground.bin", *(f"px4/{name}.ulg" for name in HEALTHY_PX4)]
    return {name: fly(samples(real / name), memory if name in quiver else None) for name in quiver + others}


def healthy_real(flights: Path) -> Iterator[Line]:
    real = flights / "real"
    yield quiet("Quiver in order, ground run, healthy PX4", list(healthy_runs(real).values()), 1)
    yield quiet("unlabelled real tlogs", [fly(samples(log)) for log in sorted(real.glob("tlog-*/*.tlog"))], None)


def crashes(flights: Path) -> Iterator[Line]:
    runs = {name: fly(samples(flights / "real" / name)) for name in {target[0] for target in REAL_TARGETS}}
    for name, what, kinds, onset, allowed in REAL_TARGETS:
        found = [event for event in runs[name].warnings if event["kind"] in kinds][:1]
        yield timed(f"{Path(name).stem}: {what}", found, found[0]["component"] if found else "", onset, allowed)
    found = fly(samples(flights / "real/ardupilot-forum/log_0041.bin")).warnings
    result = "; ".join(f"{event['component']} {event['kind']} at {event['t']:.1f} s" for event in found)
    named = any(event["component"].endswith(".2") and event["t"] < 143.2 for event in found)
    yield Line("log_0041: motor 2 before 143.2 s", result, "", named)


def crazypad(flights: Path) -> Iterator[Line]:
    folder, memory = flights / "real/crazypad", Memory("bench")
    yield quiet("CrazyPAD, normal", [fly(samples(log), memory) for log in sorted(folder.glob("normal_flight/*"))], 0)
    for cut in ("3mm", "2mm"):
        runs = [fly(samples(log), copy.deepcopy(memory)) for log in sorted(folder.glob(f"*M3_{cut}/*"))]
        named = sum([event["component"] for event in run.warnings] == ["propulsion.3"] for run in runs)
        yield Line(
            f"CrazyPAD, {cut} cut",
            f"motor 3 named in {named} of {len(runs)}",
            "",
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
                    any(e["component"] != f"propulsion.{motor}" for e in found),
                )
            )
    met, wrong = (sum(column) for column in zip(*outcomes, strict=True))
    result = f"right motor within 5 s in {met} of {len(outcomes)}; wrong part in {wrong}"
    yield Line("±30 % current, every Quiver flight", result, "", met == len(outcomes))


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
                wrong += any(event["component"] != f"propulsion.{motor}" for event in found)
        cases = len(healthy) * INJECTIONS_PER_FLIGHT
        result = f"right motor within {allowed} s in {met} of {cases}; wrong part in {wrong}"
        yield Line(f"{loss:.0%} thrust loss, every healthy sitl flight", result, "", met == cases)


def healthy_simulated(_: Path) -> Iterator[Line]:
    """Our own simulator. Each vehicle keeps its state from flight to flight."""
    runs = []
    with tempfile.TemporaryDirectory() as folder:
        for seed, (motors, escs) in enumerate(SIMULATED_VEHICLES, 100):
            memory = Memory("bench")
            for number, (seconds, roughness) in enumerate(SIMULATED_FLIGHTS):
                flight = Flight(10 * seed + number, seconds, roughness=roughness)
                log = write_tlog(Path(folder, "flight.tlog"), Airframe(seed, motors), flight, Telemetry(escs))
                runs.append(fly(samples(log), memory))
    yield quiet("simulator, healthy, also to an empty pack", runs, None)


def main() -> None:
    flights = Path(sys.argv[1]) if len(sys.argv) > 1 else FLIGHTS
    if not (flights / "sitl/labels.csv").exists():
        print(f"Skipped: the labelled flights are not in {flights}.")
        return
    print("| Case | Rotorwatch | Autopilot | Target |\n|---|---|---|---|")
    simulations = (sitl, thrust_lost_everywhere, healthy_simulated, healthy_real)
    for section in (*simulations, injected, injected_everywhere, crazypad, crashes):
        for line in section(flights):
            verdict = {True: "met", False: "**missed**", None: "none"}[line.met]
            print(f"| {line.case} | {line.result} | {line.autopilot} | {verdict} |", flush=True)


if __name__ == "__main__":
    main()
