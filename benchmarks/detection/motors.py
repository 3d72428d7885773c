"""Motors that fade, drop out or are weak from the start: in SITL, on real vehicles, and laid over healthy flights."""

import copy
import functools
import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from benchmarks.detection.logs import Log, labelled, samples
from benchmarks.detection.scoring import Aircraft, Line, Run, fly, listed, timed
from edge_agent._detectors.core.phase import Phase
from edge_agent._detectors.effectiveness import EffectivenessDetector, Settings
from firmware_bridge import Escs, Outputs, Sample, Status, Vehicle

ONSET_S, RISE_S, ALLOWED_S, UNBROKEN_S = 45, 40, 50, 100
MARGIN = 2.0
"""A limit is chosen this far above the highest log odds of any healthy flight: a factor of seven."""
EARLIER = ("gusts", "circle", "descent")
# The log, the motor, and when it falls.
REAL_FADES = (("field/erle-pxf/11-2-2015_112.BIN", 2, 648.0, 10), ("real/ardupilot-forum/log_0041.bin", 2, 143.2, 0))


class Trial(NamedTuple):
    log: Log
    right: bool
    wrong: bool
    """Another motor was named, or this one before the onset."""
    delay_s: float
    highest: float
    """The highest log odds that the faded motor reached in time."""


def real_fades(flights: Path) -> Iterator[Line]:
    for name, motor, fall, lead in REAL_FADES:
        found = fly(samples(flights / name)).warnings
        first = next((event for event in found if event.component.startswith("propulsion.")), None)
        met = first is not None and first.component == f"propulsion.{motor}" and first.t < fall - lead
        yield Line(f"{Path(name).stem}: motor {motor} before {fall - lead:g} s", listed(found) or "nothing", met)


def sitl_hard(flights: Path) -> Iterator[Line]:
    """Quadcopters have targets with their ESC messages, and the other frames without them too."""
    for escs in (True, False):
        experienced = Aircraft()
        for name in EARLIER:
            experienced.fly(_stream(flights / f"sitl-hard/quad_healthy_{name}_a.tlog", escs))
        for log in (log for log in labelled(flights, "sitl-hard") if not log.healthy):
            fault, onset = log.labels["fault"], float(log.labels["onset_s"])
            allowed = 30 if "ramp" in fault or "whole" in fault else 2 if "dropouts" in fault else 8
            needs_history = "whole" in fault and "20" not in fault
            aircraft = copy.deepcopy(experienced) if needs_history else Aircraft()
            found = [
                e for e in aircraft.fly(_stream(log.path, escs)).warnings if e.t < float(log.labels["ground_contact_s"])
            ]
            case = log.path.stem + ", after three healthy flights" * needs_history + ", no ESC messages" * (not escs)
            line = timed(case, found, f"propulsion.{log.labels['motor']}", onset, allowed)
            yield line if escs or not log.name.startswith("quad") else line._replace(met=None)


def laid_over(flights: Path) -> Iterator[Line]:
    for rise in (0.4, 0.25):
        every = trials(flights, rise)
        for case, held_out in (("design airframes", {False}), ("held-out airframes", {True}), ("all", {False, True})):
            if not (some := [trial for trial in every if trial.log.held_out in held_out]):
                continue
            delays = sorted(trial.delay_s for trial in some if trial.right) or [math.nan]
            share = (right := sum(trial.right for trial in some)) / len(some)
            result = (
                f"right motor within {ALLOWED_S} s in {right} of {len(some)} ({share:.0%}), "
                f"after a median {delays[len(delays) // 2]:.0f} s; wrong in {sum(trial.wrong for trial in some)}"
            )
            misses = [trial.log.name for trial in some if not trial.right]
            named = ", ".join(f"{name} {misses.count(name)}" for name in dict.fromkeys(misses))
            target = rise == 0.4 and case == "all"
            case = f"{rise:.0%} fade over each motor of each real flight: {case}"
            yield Line(
                case, result + f"; missed: {named}" * (target and bool(misses)), share >= 0.85 if target else None
            )


def cross_validated(flights: Path) -> Iterator[Line]:
    """The limit is chosen again without each airframe in turn, and scored on that airframe alone."""
    highest: dict[str, float] = {}
    for log in (log for log in labelled(flights, "real", "field") if log.healthy):
        odds = [odds for _, _, odds in watched(samples(log.path))[1]]
        highest[log.airframe] = max([highest.get(log.airframe, 0.0), *odds])
    limits = {left: MARGIN + max(odds for name, odds in highest.items() if name != left) for left in highest}
    false = [name for name, odds in highest.items() if odds >= limits[name]]
    fades = trials(flights, 0.4)
    found = sum(trial.highest >= limits[trial.log.airframe] for trial in fades)
    result = (
        f"limits of {min(limits.values()):.1f} to {max(limits.values()):.1f} (shipped: {Settings.motor_log_odds:g}); "
        f"a false warning on {len(false)} of {len(highest)} airframes{': ' * bool(false)}{', '.join(false)}; "
        f"{found} of {len(fades)} fades of 40 % found"
    )
    yield Line("The motors' limit, leaving out one airframe at a time", result, None)


@functools.cache
def trials(flights: Path, rise: float) -> list[Trial]:
    found = []
    for log in (log for log in labelled(flights, "real", "field") if log.healthy and not log.is_repeat):
        stream = samples(log.path)
        for take_off, motors in long_flights(stream):
            onset = take_off + ONSET_S
            for motor in motors:
                within = (s for s in stream if s.t <= onset + ALLOWED_S)
                run, trace = watched(faded(within, onset, motor, rise))
                named = [e for e in run.warnings if e.component.startswith("propulsion.") and e.t >= take_off]
                right = bool(named) and named[0].component == f"propulsion.{motor}" and named[0].t >= onset
                highest = max((odds for t, leader, odds in trace if leader == motor and t > onset), default=0.0)
                found.append(Trial(log, right, bool(named) and not right, named[0].t - onset if named else 0, highest))
    return found


def long_flights(stream: Iterable[Sample]) -> Iterator[tuple[float, list[int]]]:
    """The take-off, and the motors, of each unbroken flight that is long enough."""
    phase, take_off, motors = Phase(), math.inf, []
    handlers = {**phase.handlers(), Status: phase.update}
    for sample in stream:
        was_airborne = phase.airborne
        if handler := handlers.get(type(sample)):
            handler(sample)
        if isinstance(sample, Outputs):
            motors = [motor for motor, command in enumerate(sample.motors, 1) if command is not None]
        if phase.airborne != was_airborne:
            take_off = sample.t if phase.airborne else math.inf
        elif sample.t - take_off >= UNBROKEN_S:
            yield take_off, motors
            take_off = math.inf


def faded(stream: Iterable[Sample], onset: float, motor: int, rise: float) -> Iterator[Sample]:
    """That motor's command above idle rises steadily, as far as full throttle."""
    idle = 0.1
    for sample in stream:
        if isinstance(sample, Vehicle) and sample.idle is not None:
            idle = sample.idle
        elif isinstance(sample, Outputs) and sample.t > onset and (command := sample.motors[motor - 1]):
            command += max(command - idle, 0) * rise * min((sample.t - onset) / RISE_S, 1)
            sample = sample._replace(motors=(*sample.motors[: motor - 1], min(command, 1.0), *sample.motors[motor:]))
        yield sample


def watched(stream: Iterable[Sample]) -> tuple[Run, list[tuple[float, int, float]]]:
    """On a fresh state. For each second: the motor that the estimator suspects most, and its log odds."""
    aircraft, trace = Aircraft(), []

    def noting() -> Iterator[Sample]:
        detector, second = aircraft.pipeline.suite.get(EffectivenessDetector), 0.0
        for sample in stream:
            yield sample
            if sample.t >= second:
                second = math.floor(sample.t) + 1
                trace.append((sample.t, *detector.suspect))

    return aircraft.fly(noting()), trace


def _stream(path: Path, escs: bool) -> list[Sample]:
    return [sample for sample in samples(path) if escs or type(sample) is not Escs]
