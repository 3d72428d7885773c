"""Whether the agent knows when the vehicle is flying."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from benchmarks.detection.logs import labelled, samples
from benchmarks.detection.scoring import Line, fly
from edge_agent._detectors.core.phase import Phase
from firmware_bridge import InputError, Sample, Status

SHARE, SECONDS, TARGET = 0.2, 10.0, 0.9
TAKE_OFF_S, TOUCHDOWN_S = 3.0, 2.0


def phases(stream: Iterable[Sample]) -> Iterator[tuple[float, Phase]]:
    """The one phase, as it stands after each sample."""
    phase = Phase()
    handlers = {**phase.handlers(), Status: phase.update}
    for sample in stream:
        if handler := handlers.get(type(sample)):
            handler(sample)
            yield sample.t, phase


def airborne(flights: Path) -> Iterator[Line]:
    found = []
    for log in labelled(flights, "field"):
        try:
            if log.labels["airborne_s"]:
                found.append((log, float(log.labels["airborne_s"]), fly(samples(log.path)).air_s))
        except InputError:
            continue  # A format that is not read.
    for case, held_out in (("design airframes", {False}), ("held-out airframes", {True}), ("all", {False, True})):
        logs = [row for row in found if row[0].held_out in held_out]
        missed = [
            f"; {log.name}: {air_s:.0f} s for {label_s:.0f}"
            for log, label_s, air_s in logs
            if abs(air_s - label_s) > max(SHARE * label_s, SECONDS)
        ]
        right, whole = len(logs) - len(missed), len(held_out) > 1
        result = f"within {SHARE:.0%} or {SECONDS:g} s in {right} of {len(logs)}"
        result += f" (target {TARGET:.0%})" if whole else "".join(missed)
        yield Line(f"Time in the air: {case}", result, right >= TARGET * len(logs) if whole else None)


def take_off_and_touchdown(flights: Path) -> Iterator[Line]:
    """SITL knows both times exactly. A quad with a dead motor crashes, and nothing after that is physical."""
    late, lingering, clear = [], [], []
    for log in labelled(flights, "sitl", "sitl-hard"):
        if log.name.startswith("quad_motor_dead"):
            continue
        steps = [(t, phase.cruising, phase.clear_t) for t, phase in phases(samples(log.path)) if phase.airborne]
        contact_s = float(log.labels["ground_contact_s"])
        late.append(steps[0][0] - float(log.labels["takeoff_s"]))
        lingering.append(max(t for t, cruising, _ in steps if cruising) - contact_s)
        clear.append(steps[-1][2] - contact_s)
    result = f"known after {min(late):.1f} to {max(late):.1f} s (target {TAKE_OFF_S:g})"
    yield Line(f"Take-off in {len(late)} SITL flights", result, max(map(abs, late)) <= TAKE_OFF_S)
    result = f"cruise ends at most {max(lingering):.1f} s after it (target {TOUCHDOWN_S:g}); "
    result += f"known free flight runs past it in {sum(seconds > 0 for seconds in clear)}"
    yield Line(f"Touchdown in {len(late)} SITL flights", result, max(lingering) <= TOUCHDOWN_S and max(clear) <= 0)
