"""What the agent remembers from one run to the next, apart from its history."""

from dataclasses import dataclass, field
from typing import Any

from edge_agent._wear.signals import Level, Segment

DEFAULT_MOTORS = 4


@dataclass
class Memory:
    """Plain data, so that it can be stored as it is."""

    origin: str = "replay"
    """Prefixes every id. It is new at each start, so that no id repeats, even if the state was lost or restored."""
    history: str = ""
    """The origin of the run that began this state."""
    seq: int = 0
    flight_count: int = 0
    motor_count: int = DEFAULT_MOTORS
    alarms: dict[str, dict[str, Any]] = field(default_factory=dict)
    hover: dict[str, list[float]] = field(default_factory=dict)
    firmware: str | None = None
    """The autopilot and version that the baselines were learnt under."""
    baselines: dict[str, dict[str, Any]] = field(default_factory=dict)
    measured: list[str] = field(default_factory=list)
    """The gauges that had a reading when there was last any data."""
    flight: dict[str, Any] | None = None
    """The summary so far of a flight that has not ended."""
    open_segment: list[Any] | None = None
    """That flight's last seconds, packed."""
    dropped: int = 0
    """Messages that the outbox had no room for."""
    ground_signs: bool = False
    updates: dict[str, Any] = field(default_factory=dict)
    """The updater's own record."""


def pack_segment(segment: Segment) -> list[Any]:
    return [segment.seconds, {name: list(level) for name, level in segment.levels.items()}]


def unpack_segment(packed: list[Any]) -> Segment:
    return Segment(packed[0], {name: Level(*level) for name, level in packed[1].items()})


def segment_columns(segments: list[Segment]) -> dict[str, Any]:
    """Segments as a flight summary carries them: a list per signal, with nil where it was not measured."""
    names = sorted({name for segment in segments for name in segment.levels})
    levels = {name: [segment.levels.get(name) for segment in segments] for name in names}
    return {
        "seconds": [segment.seconds for segment in segments],
        "mean": {name: [level and level.mean for level in column] for name, column in levels.items()},
        "spread": {name: [level and level.spread for level in column] for name, column in levels.items()},
    }
