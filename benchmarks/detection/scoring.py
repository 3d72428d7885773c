"""Fly samples through the pipeline, and word the result as a line of the scorecard."""

import functools
from collections.abc import Iterable
from typing import NamedTuple

from edge_agent import Event, Flight
from edge_agent._config import Config
from edge_agent._pipeline.memory import Memory
from edge_agent._pipeline.pipeline import Pipeline
from edge_agent._prognostics.wear import WearState
from edge_agent._table.file import load
from firmware_bridge import Sample

_NOT_OURS = ("autopilot", "link", "agent")
shipped_table = functools.cache(load)


class Line(NamedTuple):
    case: str
    result: str
    met: bool | None
    """None where there is no target."""
    autopilot: str = ""


class Run(NamedTuple):
    warnings: list[Event]
    """Our own warnings and critical alarms."""
    flights: list[Flight]

    @property
    def armed_s(self) -> float:
        return sum(flight.duration_s for flight in self.flights)

    @property
    def air_s(self) -> float:
        return sum(flight.air_s for flight in self.flights)


class Aircraft:
    """One vehicle, which keeps its baselines, alarms and wear from one log to the next."""

    pipeline: Pipeline
    """Only while it flies."""

    def __init__(self) -> None:
        self.memory = Memory("bench")
        self.wear = WearState(shipped_table(), self.memory.motor_count, self.memory.skipped_motors)

    def fly(self, stream: Iterable[Sample]) -> Run:
        pipeline = self.pipeline = Pipeline(self.wear, self.memory, Config())
        pipeline.feed(stream)
        pipeline.finish("log_ended")
        self.wear, messages = pipeline.wear, pipeline.drain().messages
        del self.pipeline
        raised = (message for message in messages if isinstance(message, Event) and message.state == "raised")
        ours = [event for event in raised if event.severity != "info" and event.component not in _NOT_OURS]
        return Run(ours, [message for message in messages if isinstance(message, Flight)])


def fly(stream: Iterable[Sample]) -> Run:
    """On a fresh state."""
    return Aircraft().fly(stream)


def listed(events: Iterable[Event]) -> str:
    return "; ".join(
        f"{e.component} {e.kind}{' (critical)' * (e.severity == 'critical')} at {e.t:.1f} s" for e in events
    )


def quiet(case: str, runs: list[Run], allowed: int | None) -> Line:
    found, hours = [event for run in runs for event in run.warnings], sum(run.air_s for run in runs) / 3600
    result = f"{len(found)} warnings in {hours:.2f} h{': ' * bool(found)}{listed(found)}"
    return Line(case, result, None if allowed is None else len(found) <= allowed)


def timed(case: str, found: list[Event], component: str, onset: float, allowed: float, theirs: str = "") -> Line:
    """Met if the first alarm names the right part in time, and no other motor is blamed."""
    if not found:
        return Line(case, "not found", False, theirs)
    first, delay = found[0], found[0].t - onset
    others = "".join(f"; then {event.component} {event.kind}" for event in found[1:])
    wrong = any("." in event.component and event.component != component for event in found)
    met = first.component == component and 0 <= delay <= allowed and not wrong
    return Line(case, f"{first.component} {first.kind} after {delay:.1f} s (target {allowed:g}){others}", met, theirs)
