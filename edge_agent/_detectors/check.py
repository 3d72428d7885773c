"""What every check is given, and what it must offer."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from statistics import median
from typing import Any, NamedTuple

from edge_agent._detectors.alarms import Alarms
from edge_agent._detectors.phase import Phase
from edge_agent._detectors.settings import Settings
from edge_agent._prognostics.signals import Levels
from firmware_bridge._samples import Vehicle

REFERENCE_FLIGHTS = 8
NORMAL_S = 15.0
"""This much normal flight clears an earlier flight's alarm."""


class Indicator(NamedTuple):
    """One flight's measurement of a part's condition."""

    component: str
    name: str
    value: float
    sd: float


class Reference:
    """What a part showed in its first healthy flights. It then stops learning, so slow drift is never absorbed."""

    def __init__(self, values: list[float]) -> None:
        self._values = values

    def __len__(self) -> int:
        return len(self._values)

    @property
    def centre(self) -> float:
        return median(self._values)

    @property
    def spread(self) -> float:
        """The standard deviation from flight to flight; zero until there are two."""
        if (count := len(self._values)) < 2:
            return 0.0
        # `statistics.stdev` works in fractions, and would take a fiftieth of the agent's time.
        return math.dist(self._values, [sum(self._values) / count] * count) / math.sqrt(count - 1)

    def learn(self, value: float) -> None:
        if len(self._values) < REFERENCE_FLIGHTS:
            self._values.append(float(value))


@dataclass
class Context:
    """Shared by all checks, and kept current by the monitor."""

    settings: Settings
    alarms: Alarms
    phase: Phase
    baselines: dict[str, dict[str, Any]]
    """Plain data by component. It persists, and is wiped for a replaced part or changed firmware."""
    vehicle: Vehicle = field(default_factory=lambda: Vehicle(0.0))
    signals: Levels = field(default_factory=dict)
    """The means of the last second, with the ratings."""
    flight: str | None = None
    """The id of the present flight. An open alarm names the flight that raised it under the same key."""
    upset: bool = False
    """Set by a check when the vehicle has crashed or is out of control. What follows proves nothing about its parts."""
    pack_known: bool = False
    """The pack has an id, so the baselines under "battery" are this very pack's."""
    symptoms: dict[str, dict[int, float]] = field(default_factory=dict)
    """By check and motor (0: the whole vehicle), the present change, where 1 is about enough for an alarm."""

    @property
    def flying(self) -> bool:
        return self.phase.cruising and not self.upset

    def notes(self, component: str) -> dict[str, Any]:
        return self.baselines.setdefault(component, {})

    def reference(self, component: str, name: str) -> Reference:
        return Reference(self.notes(component).setdefault(name, []))

    def alarmed(self, *kinds_of_part: str) -> bool:
        """Whether a warning or worse is open on any such part, as in alarmed("propulsion", "esc")."""
        return any(
            alarm["severity"] != "info" and alarm["component"].partition(".")[0] in kinds_of_part
            for alarm in self.alarms.open.values()
        )

    def arm_alarms(self) -> list[dict[str, Any]]:
        """The open warnings, and worse, that name an arm."""
        alarms = self.alarms.open.values()
        return [each for each in alarms if each["component"].startswith("propulsion.") and each["severity"] != "info"]

    def clear_earlier(self, kind: str, component: str, message: str) -> None:
        """An alarm of this very flight stays open, so that it is there to be seen after landing."""
        if (alarm := self.alarms.get(kind, component)) and alarm["flight"] != self.flight:
            self.alarms.clear(kind, component, message)


class Check:
    """A check lasts for many flights. It is made anew at start-up and for a new table, so it keeps what must persist in
    the context's baselines. Times may repeat, and streams may run at any rate or stop."""

    def __init__(self, context: Context) -> None:
        self.context = context
        self.start_flight()

    def handlers(self) -> dict[type, Callable[[Any], None]]:
        """Bound methods by type of sample. They are called armed or not."""
        return {}

    def tick(self, t: float) -> None:
        """Once a second, while there is data."""

    def start_flight(self) -> None:
        """On arming."""

    def end_flight(self) -> list[Indicator]:
        """The moment to learn, if the flight was healthy, and to report what it measured."""
        return []
