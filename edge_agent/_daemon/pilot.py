"""Short texts for the pilot's screen, since MQTT may be out of reach in the air."""

import math

from edge_agent._schema.messages import Event

_SPACING_S = {"critical": 1.0, "warning": 10.0}
_SYSLOG = {"critical": 2, "warning": 4}
_MAX_WAITING = 8


class PilotTexts:
    def __init__(self) -> None:
        self._waiting: list[Event] = []
        self._sent_t = -math.inf

    def hear(self, event: Event) -> None:
        if event.state == "cleared":
            self._waiting = [waiting for waiting in self._waiting if waiting.id != event.clears]
        elif event.severity in _SYSLOG and event.component not in ("autopilot", "link"):
            self._waiting = sorted([*self._waiting, event], key=lambda e: _SYSLOG[e.severity])[:_MAX_WAITING]

    def due(self, t: float) -> tuple[int, str] | None:
        """The next (syslog severity, text), if it may be sent now."""
        if not self._waiting or t - self._sent_t < _SPACING_S[self._waiting[0].severity]:
            return None
        event, self._sent_t = self._waiting.pop(0), t
        part = event.component.replace("propulsion.", "motor ").replace(".", " ")
        advice = "LAND" if event.severity == "critical" else "check"
        return _SYSLOG[event.severity], f"Rotorwatch: {advice} {part}: {event.kind.replace('_', ' ')}"
