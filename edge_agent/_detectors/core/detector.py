"""The base of every detector."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, NamedTuple, get_args

from edge_agent._detectors.core.findings import Findings
from edge_agent._detectors.core.state import FlightState
from firmware_bridge._samples import Sample

NORMAL_S = 15.0
"""This much normal flight clears an earlier flight's alarm."""
IF_DELIBERATE = " If the change is deliberate, record it as accepted."
"""Ends the message of an alarm that compares with earlier flights."""
HANDLERS = {"on" + re.sub("([A-Z])", r"_\1", kind.__name__).lower(): kind for kind in get_args(Sample)}
"""The type of sample that each method of a detector is given."""


class DiagnosticTest(NamedTuple):
    """A column of the D-matrix that a detector fills in. It fails when an alarm of that kind is raised."""

    name: str
    kind: str
    sign: Literal[-1, 0, 1] = 0
    """Other than 0 for a graded test, which also passes or fails by its kind's symptom: the direction that fails it."""


@dataclass(frozen=True)
class _NoSettings:
    pass


class Detector:
    """Watches samples, and returns findings.

    To be given a type of sample, define `on_` and its name in lower case: `on_battery(self, sample)`. These methods
    are called armed or not. Times may repeat, and streams may run at any rate or stop.

    Those methods, `tick` and `end_flight` may return or yield findings. One that is yielded has taken effect by the
    next line. A detector is made once at start-up, and lasts for many flights.
    """

    alarms: ClassVar[Mapping[str, tuple[str, ...]]] = {}
    """The kinds of alarm that it raises, each with the streams that it needs. Health lists those that lack one."""
    baselined: ClassVar[tuple[str, ...]] = ()
    """Those kinds that compare with what is normal for this vehicle. Recording a change as `accepted` clears them."""
    settings: Any = _NoSettings()
    """A frozen dataclass of numbers above zero. A model's `[detectors]` section overrides them by name."""
    indicators: ClassVar[tuple[str, ...]] = ()
    """Those of its indicators that are kept in the history, so that a wear mechanism can be matched against them."""
    tests: ClassVar[tuple[DiagnosticTest, ...]] = ()

    def __init__(self, flight: FlightState) -> None:
        self.flight = flight
        self.start_flight()

    def start_flight(self) -> None:
        """At start-up, and on arming."""

    def tick(self, t: float) -> Findings | None:
        """Once a second, while there is data."""
        return None

    def end_flight(self) -> Findings | None:
        """The moment to learn, if the flight was healthy, and to report what it measured."""
        return None
