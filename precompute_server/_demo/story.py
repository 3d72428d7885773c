"""What the demo flies, and what it says about it."""

from precompute_server._fleet.feed import Feed
from precompute_server._fleet.lines import Payload, describe, health_line, line
from precompute_server._simulator.scenario import TAKEOFF_S, Airframe, Fault, Flight

AIRFRAME = Airframe(seed=1)
# The detectors first need some flight to learn from. With its copper loss, this friction costs about 35 % more power.
FAULT = Fault("bearing", onset_s=TAKEOFF_S + 25, motor=3, size=0.32)

_FLIGHT_S = 55.0
_GROUND_S = 15.0
_FAULTY_PARTS = (f"rotor.{FAULT.motor}", f"propulsion.{FAULT.motor}")


def plan_flight(seconds: float | None, start_unix_s: float) -> Flight:
    """A longer demo flies for longer, as far as the pack allows."""
    duration_s = max(_FLIGHT_S, (seconds or 0) - _GROUND_S)
    return Flight(seed=1, duration_s=duration_s, faults=(FAULT,), start_unix_s=start_unix_s)


class Story:
    """Turns what the simulator does and what the agent publishes into lines, all on the simulator's clock."""

    def __init__(self) -> None:
        self.agent_online = self.flight_reported = False
        self._t = 0.0
        self._in_air = self._injected = False
        self._health: Payload | None = None
        self._health_count = self._alarm_count = 0
        self._feed = Feed()
        self._detection_s: float | None = None

    def advance(self, t: float, in_air: bool) -> list[str]:
        self._t = t
        news = []
        if in_air != self._in_air:
            self._in_air = in_air
            news.append("Take-off." if in_air else "Landed.")
        if not self._injected and t >= FAULT.onset_s:
            self._injected = True
            news.append(f"Fault injected: bearing friction on motor {FAULT.motor}. The agent is not told.")
        return [line(t, "simulator", text) for text in news]

    def hear(self, leaf: str, payload: Payload) -> str | None:
        if leaf == "health":
            self._health = payload
            self._health_count += 1
        if not self._feed.is_news("", leaf, payload, self._t):
            return None
        if leaf == "status":
            self.agent_online = bool(payload.get("online"))
        elif leaf == "flight":
            self.flight_reported = True
        elif leaf == "event":
            self._note_event(payload)
        return describe(leaf, {**payload, "t": self._t})

    def summary(self) -> list[str]:
        if not self._injected:
            outcome = f"It stopped before the fault, which comes at {FAULT.onset_s:.0f} s."
        elif self._detection_s is None:
            outcome = f"No alarm named motor {FAULT.motor} after its fault."
        else:
            outcome = f"The agent named motor {FAULT.motor} {self._detection_s - FAULT.onset_s:.1f} s after its fault."
        counts = f"Health reports: {self._health_count}. Alarms: {self._alarm_count}."
        last = [health_line({**self._health, "t": self._t})] if self._health else []
        return [*last, "", f"The demo ran for {self._t:.0f} s. {outcome} {counts}"]

    def _note_event(self, payload: Payload) -> None:
        if payload.get("state") == "raised" and payload.get("severity") in ("warning", "critical"):
            self._alarm_count += 1
            if self._injected and self._detection_s is None and payload.get("component") in _FAULTY_PARTS:
                self._detection_s = self._t
