"""The flight under way: its time, its segments and its alarms, and at the end its summary."""

import math
from collections.abc import Iterable
from typing import Any

from edge_agent._detectors.check import Context, Indicator
from edge_agent._pipeline.memory import Memory, segment_columns
from edge_agent._pipeline.segments import SegmentCutter
from edge_agent._prognostics.signals import Levels, Segment
from edge_agent._schema.codec import plain

_MAX_SEGMENTS = 200
_MAX_EVENTS = 50
_SHORTEST_TRIP_S = 60.0
_TRIP_WEIGHT = 0.1


class FlightBook:
    """The open flight is `memory.flight`, so that it outlasts a power cut."""

    def __init__(self, memory: Memory) -> None:
        self.cutter = SegmentCutter()
        self.segments: list[Segment] = []
        self.counted_to = -math.inf
        self._memory = memory

    @property
    def is_full(self) -> bool:
        """A long flight is summarised in several parts."""
        return len(self.segments) >= _MAX_SEGMENTS

    def open(self, t: float, stamp: dict[str, Any], seconds: float = 0.0) -> str:
        """Returns the flight's id."""
        memory = self._memory
        memory.flight_count += 1
        identity, self.counted_to = f"{memory.origin}-f{memory.flight_count}", t
        memory.flight = {"id": identity, **stamp, "duration_s": seconds, "air_s": seconds, "events": [], "segments": 0}
        return identity

    def count(self, until: float, context: Context, stress: Levels, unix_offset: float | None) -> None:
        flight, seconds = self._memory.flight, until - self.counted_to
        if flight and seconds > 0:
            self.counted_to = until
            self.cutter.add(seconds, context.signals, stress)
            flight["duration_s"] += seconds
            flight["air_s"] += seconds * context.phase.airborne
            flight |= {"autopilot": context.vehicle.autopilot, "firmware": context.vehicle.firmware}
            if flight["time"] is None and unix_offset is not None:
                flight["time"] = round(flight["t"] + unix_offset, 3)

    def add_segment(self, segment: Segment) -> None:
        assert self._memory.flight
        self.segments.append(segment)
        self._memory.flight["segments"] += 1

    def add_event(self, event: dict[str, Any]) -> None:
        flight = self._memory.flight
        is_alarm = event["state"] == "raised" and event["severity"] != "info"
        if flight and is_alarm and len(flight["events"]) < _MAX_EVENTS:
            flight["events"].append({key: event[key] for key in ("id", "t", "kind", "component", "severity")})

    def close(self, fields: dict[str, Any], indicators: Iterable[Indicator]) -> dict[str, Any] | None:
        """The summary, with these fields added. None if no time was flown."""
        memory = self._memory
        flight, memory.flight, memory.open_segment = memory.flight, None, None
        segments, self.segments = self.segments, []
        if not (flight and segments):
            return None
        if flight["air_s"] > _SHORTEST_TRIP_S:
            memory.usual_flight_s += (flight["duration_s"] - memory.usual_flight_s) * _TRIP_WEIGHT
        flight |= fields | {
            "motor_count": memory.motor_count,
            "segments": segment_columns(segments),
            "indicators": [indicator._asdict() for indicator in indicators],
        }
        summary: dict[str, Any] = plain(flight)
        return summary
