"""The open alarms. Each is raised once and cleared once, however often a detector reports it."""

from collections.abc import Callable, Mapping
from typing import Any, Protocol

from edge_agent._detectors.core.findings import Alarm
from edge_agent._detectors.core.state import alarm_key
from edge_agent._schema.messages import SEVERITIES, Event

MAX_OPEN = 128


class Publish(Protocol):
    def __call__(self, alarm: Alarm, clears: str | None = None) -> Event: ...


class Alarms:
    def __init__(self, open_alarms: dict[str, Event], publish: Publish) -> None:
        """`open_alarms` is kept up to date in place. `publish` stamps an event with its id and time, and sends it."""
        self.open = open_alarms
        self._publish = publish

    def get(self, kind: str, component: str, subject: str = "") -> Event | None:
        return self.open.get(alarm_key(kind, component, subject))

    def raise_(self, alarm: Alarm) -> None:
        """Nothing happens if it is open already, unless it has become more severe: then it replaces the milder one."""
        key = alarm_key(alarm.kind, alarm.component, alarm.subject)
        if earlier := self.open.get(key):
            if SEVERITIES.index(alarm.severity) <= SEVERITIES.index(earlier.severity):
                return
            self._clear(key, "Replaced by a more severe alarm.", {})
        if len(self.open) >= MAX_OPEN:
            mildest = min(self.open, key=lambda name: SEVERITIES.index(self.open[name].severity))
            self._clear(mildest, "Closed to make room for newer alarms; it may still hold.", {})
        self.open[key] = self._publish(alarm)

    def clear(
        self, kind: str, component: str, message: str, subject: str = "", evidence: Mapping[str, Any] | None = None
    ) -> None:
        if (key := alarm_key(kind, component, subject)) in self.open:
            self._clear(key, message, evidence or {})

    def clear_all(self, matches: Callable[[Event], bool], message: str) -> None:
        for key in [key for key, event in self.open.items() if matches(event)]:
            self._clear(key, message, {})

    def _clear(self, key: str, message: str, evidence: Mapping[str, Any]) -> None:
        raised = self.open.pop(key)
        self._publish(
            Alarm(raised.kind, raised.component, raised.severity, message, evidence, raised.subject), raised.id
        )
