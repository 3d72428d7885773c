"""The open alarms. Each is raised once and cleared once, however often a check reports it."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

Severity = Literal["info", "warning", "critical"]
SEVERITIES: tuple[Severity, ...] = ("info", "warning", "critical")
MAX_OPEN = 128


class Finding(NamedTuple):
    kind: str
    component: str
    severity: Severity
    message: str
    """One sentence that a pilot understands."""
    evidence: dict[str, Any]
    subject: str = ""
    """Tells apart alarms of one kind on one component, such as two factors out of range."""


class Alarms:
    def __init__(self, open_alarms: dict[str, dict[str, Any]], publish: Callable[[dict[str, Any]], dict[str, Any]]):
        """`open_alarms` is kept up to date in place. `publish` stamps an event with its id and time, and sends it."""
        self.open = open_alarms
        self._publish = publish

    def get(self, kind: str, component: str, subject: str = "") -> dict[str, Any] | None:
        return self.open.get(_key(kind, component, subject))

    def raise_(self, finding: Finding) -> None:
        """Nothing happens if it is open already, unless it has become more severe: then it replaces the milder one."""
        key = _key(finding.kind, finding.component, finding.subject)
        if earlier := self.open.get(key):
            if SEVERITIES.index(finding.severity) <= SEVERITIES.index(earlier["severity"]):
                return
            self._clear(key, "Replaced by a more severe alarm.", {})
        if len(self.open) >= MAX_OPEN:
            mildest = min(self.open, key=lambda name: SEVERITIES.index(self.open[name]["severity"]))
            self._clear(mildest, "Closed to make room for newer alarms; it may still hold.", {})
        self.open[key] = self._publish({**finding._asdict(), "state": "raised"})

    def clear(self, kind: str, component: str, message: str, subject: str = "", **evidence: Any) -> None:
        if (key := _key(kind, component, subject)) in self.open:
            self._clear(key, message, evidence)

    def clear_all(self, matches: Callable[[dict[str, Any]], bool], message: str) -> None:
        for key in [key for key, event in self.open.items() if matches(event)]:
            self._clear(key, message, {})

    def _clear(self, key: str, message: str, evidence: dict[str, Any]) -> None:
        raised = self.open.pop(key)
        self._publish(
            {name: raised[name] for name in ("kind", "component", "severity", "subject")}
            | {"state": "cleared", "message": message, "evidence": evidence, "clears": raised["id"]}
        )


def _key(kind: str, component: str, subject: str) -> str:
    return f"{kind}/{component}/{subject}"
