"""What the agent remembers from one run to the next, apart from its history."""

from dataclasses import dataclass, field
from typing import Any

from edge_agent._prognostics.history import Entry, Measurement
from edge_agent._prognostics.signals import INDICATORS, RATINGS, Level, Segment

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
    usual_flight_s: float = 1200.0
    alarms: dict[str, dict[str, Any]] = field(default_factory=dict)
    hover: dict[str, list[float]] = field(default_factory=dict)
    firmware: str | None = None
    """The autopilot and version that the baselines were learnt under."""
    baselines: dict[str, dict[str, Any]] = field(default_factory=dict)
    shelf: dict[str, dict[str, Any]] = field(default_factory=dict)
    """The baselines and warnings of packs that are not fitted, by id."""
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


def flight_entries(flight: dict[str, Any]) -> list[Entry]:
    """The history that a flight summary carries. Raises TypeError, ValueError or LookupError if it is malformed."""
    columns = flight["segments"]
    entries: list[Entry] = []
    for index, seconds in enumerate(columns["seconds"]):
        means = {name: column[index] for name, column in columns["mean"].items() if column[index] is not None}
        levels = {name: Level(float(mean), float(columns["spread"][name][index])) for name, mean in means.items()}
        if seconds < 0 or any(name in RATINGS and level.mean <= 0 for name, level in levels.items()):
            raise ValueError("a duration or a rating is negative")
        entries.append(Segment(float(seconds), levels))
    return entries + flight_measurements(flight)


def flight_measurements(flight: dict[str, Any]) -> list[Entry]:
    indicators = (item for item in flight["indicators"] if item["name"] in INDICATORS and item["value"] is not None)
    return [
        Measurement(str(item["component"]), item["name"], float(item["value"]), float(item["sd"] or 0))
        for item in indicators
    ]


def segment_columns(segments: list[Segment]) -> dict[str, Any]:
    """Segments as a flight summary carries them: a list per signal, with nil where it was not measured."""
    names = sorted({name for segment in segments for name in segment.levels})
    levels = {name: [segment.levels.get(name) for segment in segments] for name in names}
    return {
        "seconds": [segment.seconds for segment in segments],
        "mean": {name: [level and level.mean for level in column] for name, column in levels.items()},
        "spread": {name: [level and level.spread for level in column] for name, column in levels.items()},
    }
