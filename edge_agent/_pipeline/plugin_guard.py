"""Run one plug-in, so that no mistake of its own reaches the other detectors, the state or the subscribers."""

import traceback
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from edge_agent._detectors.core.detector import Detector
from edge_agent._detectors.core.findings import Alarm, BaselineValue, Finding
from edge_agent._detectors.core.state import Baseline, FlightState
from edge_agent._detectors.plugins import quiet, reason, vetted
from edge_agent._detectors.registry import create, installed, table_settings
from edge_agent._schema.messages import Indicator
from edge_agent._table.records import Table

MAX_FINDINGS = 256
"""From one call."""
MAX_ALARMS = 16
"""Raised in one flight, and open at once. It is enough for every arm of an octocopter twice over."""
MAX_VALUES = 128
"""Indicators in one flight, and baselines."""
_PARTS = ("frame", "imu", "controller", "battery", "radio", "wiring", "propulsion")
_ARM_PARTS = ("propeller", "rotor", "esc", "propulsion")
_MOST_MOTORS = 32


class FloodError(Exception):
    """It switches the plug-in off until the next flight."""


class PluginGuard:
    def __init__(
        self,
        name: str,
        flight: FlightState,
        baselines: Mapping[str, Mapping[str, Any]],
        apply: Callable[[Finding], None],
    ) -> None:
        """`name` is that of its entry point. It runs once it has been configured."""
        self.name, self.kind = name, installed().plugins[name]
        self.problem: str | None = None
        """Why it cannot run at all."""
        self.indicators: dict[tuple[str, str], Indicator] = {}
        self._flight, self._baselines, self._apply = flight, baselines, apply
        self._prefix = f"plugin/{name}/"
        self._detector: Detector | None = None
        self._table_parts: dict[str, bool] = {}
        self._raised, self._flooded = 0, False

    def configure(self, table: Table) -> None:
        self._table_parts = {component.name: component.per_motor for component in table.components}
        try:
            with quiet():
                settings = table_settings(self.kind, table)
                self._detector = self._detector or create(self.kind, _view(self._flight, self._prefix), settings)
                self._detector.settings, self.problem = settings, None
        except (Exception, SystemExit) as error:
            self._detector, self.problem = None, reason(error)

    def start_flight(self) -> None:
        self._raised, self._flooded = 0, False
        self.indicators.clear()
        self.call("start_flight")

    def call(self, method: str, *arguments: Any) -> None:
        """Applies what that method finds, up to its first mistake."""
        if self._detector is None or self._flooded:
            return
        found = None
        try:
            with quiet():
                found = getattr(self._detector, method)(*arguments) or ()
                for count, finding in enumerate([found] if isinstance(found, Finding) else found):
                    if count == MAX_FINDINGS:
                        raise FloodError(f"more than {MAX_FINDINGS} findings at once")
                    self._take(vetted(finding, self.kind))
        except (Exception, SystemExit) as error:
            self._flooded = isinstance(error, FloodError)
            self._report(method, error, found)

    def _take(self, finding: Finding) -> None:
        if isinstance(finding, Alarm | BaselineValue | Indicator) and not self._is_part(finding.component):
            raise ValueError(f"this vehicle has no component {finding.component!r}; name a part, as in imu or rotor.1")
        if isinstance(finding, Alarm):
            self._raise(finding)
        elif isinstance(finding, Indicator):
            if finding.name in installed().indicators and finding.name not in self.kind.indicators:
                raise ValueError(f"the indicator {finding.name!r} belongs to another detector")
            if (key := (finding.component, finding.name)) not in self.indicators:
                _check_room(len(self.indicators), MAX_VALUES, "indicators")
            self.indicators[key] = finding
        elif isinstance(finding, BaselineValue):
            if not self._flight.baseline(finding.component, name := self._prefix + finding.name):
                held = sum(key.startswith(self._prefix) for part in self._baselines.values() for key in part)
                _check_room(held, MAX_VALUES, "baselines")
            self._apply(finding._replace(name=name))
        else:
            self._apply(finding)

    def _raise(self, alarm: Alarm) -> None:
        key = alarm.kind, alarm.component, alarm.subject
        if (old := self._flight.alarm(*key)) is None:
            held = sum(other.kind in self.kind.alarms for other in self._flight.alarms.values())
            _check_room(held, MAX_ALARMS, "open alarms")
            if self._raised >= MAX_ALARMS:
                raise FloodError(f"more than {MAX_ALARMS} alarms in one flight")
        self._apply(alarm)
        self._raised += self._flight.alarm(*key) is not old

    def _is_part(self, component: str) -> bool:
        """Only an alarm on a part can be cleared by a maintenance record."""
        part, dot, motor = component.partition(".")
        if not dot:
            return part in _PARTS or self._table_parts.get(part) is False
        motors = map(str, range(1, (self._flight.vehicle.motor_count or _MOST_MOTORS) + 1))
        return (part in _ARM_PARTS or self._table_parts.get(part, False)) and motor in motors

    def _report(self, method: str, error: BaseException, found: Any) -> None:
        subject = self.name if self._flooded else f"{self.name}.{method}"
        if self._flight.alarm("check_failed", "agent", subject):
            return
        places = list(traceback.walk_tb(error.__traceback__))
        if waiting := getattr(found, "gi_frame", None):  # It has just yielded a finding that was refused.
            places.append((waiting, waiting.f_lineno))
        package, where = self.kind.__module__.partition(".")[0], method
        for frame, line in places:
            if frame.f_globals.get("__name__", "").partition(".")[0] == package:
                where = f"{method} ({Path(frame.f_code.co_filename).name}, line {line})"
        effect = "is off until the next flight" if self._flooded else "may be blind in this flight"
        message = f"The detector plug-in {self.name} failed in {where}, so it {effect} ({reason(error)})."
        self._apply(Alarm("check_failed", "agent", "info", message, {"error": reason(error)}, subject))


def _check_room(held: int, limit: int, what: str) -> None:
    if held >= limit:
        raise ValueError(f"it has {limit} {what} already")


def _view(flight: FlightState, prefix: str) -> FlightState:
    """The very same state, but with baselines of its own."""

    class View(FlightState):
        def baseline(self, component: str, name: str) -> Baseline:
            return super().baseline(component, prefix + name)

    view = object.__new__(View)
    object.__setattr__(view, "__dict__", vars(flight))
    return view
