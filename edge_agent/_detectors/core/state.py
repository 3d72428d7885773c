"""What a detector may read: the state of the flight, the open alarms, and what is normal for each part."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from statistics import median
from typing import Any

from edge_agent._detectors.core.phase import Phase
from edge_agent._prognostics.signals import Gauge, Levels
from edge_agent._schema.messages import Event
from firmware_bridge._samples import Vehicle

BASELINE_FLIGHTS = 8
ACCEPTED = "accepted"
"""A baseline of `propulsion` that is there once the motors' balance has been accepted as it is."""


def alarm_key(kind: str, component: str, subject: str = "") -> str:
    return f"{kind}/{component}/{subject}"


class Baseline:
    """What a part showed in its first healthy flights. It then stops learning, so slow drift is never absorbed."""

    def __init__(self, values: Sequence[float]) -> None:
        self.values = values

    def __len__(self) -> int:
        return len(self.values)

    @property
    def centre(self) -> float:
        return median(self.values)

    @property
    def spread(self) -> float:
        """The standard deviation from flight to flight; zero until there are two."""
        if (count := len(self.values)) < 2:
            return 0.0
        # `statistics.stdev` works in fractions, and would take a fiftieth of the agent's time.
        return math.dist(self.values, [sum(self.values) / count] * count) / math.sqrt(count - 1)


@dataclass(frozen=True, eq=False)
class FlightState:
    """The vehicle as it is now. The pipeline keeps it current, and detectors only read it."""

    phase: Phase
    alarms: Mapping[str, Event]
    """The events that raised the open alarms."""
    _baselines: Mapping[str, Mapping[str, Any]]
    id: str | None = None
    """Of the present flight. An alarm's `flight` names the one that raised it."""
    vehicle: Vehicle = field(default_factory=lambda: Vehicle(0.0))
    signals: Levels = field(default_factory=dict)
    """The means of the last second, with the ratings."""
    gauges: Mapping[str, Gauge] = field(default_factory=dict)
    stress: Levels = field(default_factory=dict)
    """The table's factors, by gauge, as those signals give them."""
    upset: bool = False
    """The vehicle has crashed or is out of control. What follows proves nothing about its parts."""
    pack_known: bool = False
    """The pack has an id, so the baselines under "battery" are this very pack's."""
    _earlier: Collection[str] = ()

    @property
    def armed(self) -> bool:
        return self.phase.armed

    @property
    def flying(self) -> bool:
        """In the air, under lifting power and under control: the time in which parts can be judged."""
        return self.phase.cruising and not self.upset

    def baseline(self, component: str, name: str) -> Baseline:
        """It outlasts restarts, and is wiped for a replaced part, an accepted change or new firmware."""
        return Baseline(self._baselines.get(component, {}).get(name, ()))

    def alarm(self, kind: str, component: str, subject: str = "") -> Event | None:
        return self.alarms.get(alarm_key(kind, component, subject))

    def is_current(self, alarm: Event | None) -> bool:
        """Whether it is open and of this flight. Only such an alarm may stand for another: an old one hides nothing."""
        return alarm is not None and alarm.id not in self._earlier

    def alarmed(self, *kinds_of_part: str) -> bool:
        """Whether a warning or worse is open on any such part, as in alarmed("propulsion", "esc")."""
        return any(
            a.severity != "info" and a.component.partition(".")[0] in kinds_of_part for a in self.alarms.values()
        )

    def arm_alarms(self) -> list[Event]:
        """The open warnings, and worse, that name an arm."""
        return [a for a in self.alarms.values() if a.component.startswith("propulsion.") and a.severity != "info"]


def update(state: FlightState, **changes: Any) -> None:
    """For the pipeline alone."""
    vars(state).update(changes)
