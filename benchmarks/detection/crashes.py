"""Crashes and tip-overs of real vehicles, and the faults of other sensors that look like a crash or a bad IMU."""

from collections.abc import Iterator
from pathlib import Path

from benchmarks.detection.logs import labelled, samples
from benchmarks.detection.scoring import Line, fly, listed, timed

CRASHES = ("impact", "flip")
# The alarm kinds that count, the onset, and the seconds allowed.
REAL_TARGETS = [
    ("quiver/pt1_088.bin", "tip-over", CRASHES, 387.6, 3),
    ("px4/ekf_failure.ulg", "impact", CRASHES, 115.7, 3),
    ("px4/ekf_failure.ulg", "blocked rotors", ("rotor_blocked",), 116.2, 3),
    ("dronekit/log171.bin", "flip", CRASHES, 238.9, 3),
    ("ardupilot-forum/log_0041.bin", "tumble", CRASHES, 143.2, 3),
    ("dronekit/flight.tlog", "battery collapse (from arming)", ("pack_sag",), 462.0, 60),
]
EARLY_S, LATE_S = 1.0, 4.0  # Onsets in field/ are estimates, in whole seconds.
IMU_AT_FAULT = {"fault:gyro": True, "fault:accel-z-offset": True, "fault:barometer": False}


def crashes(flights: Path) -> Iterator[Line]:
    runs = {name: fly(samples(flights / "real" / name)) for name in {target[0] for target in REAL_TARGETS}}
    for name, what, kinds, onset, allowed in REAL_TARGETS:
        found = [event for event in runs[name].warnings if event.kind in kinds][:1]
        yield timed(f"{Path(name).stem}: {what}", found, found[0].component if found else "", onset, allowed)


def field_crashes(flights: Path) -> Iterator[Line]:
    for log in (log for log in labelled(flights, "field") if log.labels["label"] == "crash"):
        warnings, onset = fly(samples(log.path)).warnings, float(log.labels["onset_s"])
        case = f"{log.name}{' (held out)' * log.held_out}: crash at {onset:g} s"
        if "ends in the air" in log.labels["note"]:  # The crash is not in the log, only the trouble that led to it.
            found = [event for event in warnings if event.t >= onset]
            yield Line(f"{case}, after the log's end", listed(found) or "not found", bool(found))
        else:
            found = [event for event in warnings if event.kind in CRASHES]
            yield Line(case, listed(found) or "not found", bool(found) and -EARLY_S <= found[0].t - onset <= LATE_S)


def sensor_faults(flights: Path) -> Iterator[Line]:
    """None is a crash, and the IMU is to be named only where it is at fault."""
    for log in (log for log in labelled(flights, "field") if log.labels["label"] in IMU_AT_FAULT):
        found = [e for e in fly(samples(log.path)).warnings if e.component == "imu" or e.kind in CRASHES]
        expected = {"imu"} if IMU_AT_FAULT[log.labels["label"]] else set()
        case = f"{log.name}: {log.labels['label'].removeprefix('fault:')}"
        yield Line(
            case, listed(found) or "no crash, and the IMU is not named", {e.component for e in found} == expected
        )
