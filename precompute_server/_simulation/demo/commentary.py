"""What the demo says about its flights."""

from collections.abc import Mapping

from precompute_server._fleet.validation import number
from precompute_server._simulation.demo.vehicles import FAULT, DemoFleet
from precompute_server._views.repeats import RepeatFilter
from precompute_server._views.terminal import Payload, describe, line

_HEALTH_EVERY_S = 120.0
_FAULTY_PARTS = (f"rotor.{FAULT.motor}", f"propulsion.{FAULT.motor}")


class Commentary:
    """Turns what the simulators do and what the agents publish into lines, all on the simulators' clock."""

    def __init__(self, demo_fleet: DemoFleet, began_unix_s: float) -> None:
        self.online: set[str] = set()
        self._fleet, self._began_unix_s = demo_fleet, began_unix_s
        self._width = max(len(member.name) for member in demo_fleet)
        self._t = 0.0
        self._in_air: dict[str, bool] = {}
        self._with_data: set[str] = set()
        self._injected = False
        self._health_count = self._alarm_count = 0
        self._repeats = RepeatFilter(_HEALTH_EVERY_S)
        self._detection_s: float | None = None

    def opening(self) -> list[str]:
        news = {
            self._fleet.healthy.name: "is healthy.",
            self._fleet.worn.name: "has a worn pack.",
            self._fleet.faulty.name: f"will have a bearing of motor {FAULT.motor} fail at {FAULT.onset_s:.0f} s.",
        }
        return [
            "Three simulated quadcopters, each with a simulated past, send MAVLink to real agents:",
            *(f"  {vehicle:<{self._width}}  {text}" for vehicle, text in news.items()),
            "The server learns a table from their pasts, and each vehicle takes it once it has landed.",
        ]

    def advance(self, t: float, in_air: Mapping[str, bool]) -> list[str]:
        self._t = t
        news = [
            (vehicle, "Take-off." if flying else "Landed.")
            for vehicle, flying in in_air.items()
            if flying != self._in_air.get(vehicle, False)
        ]
        self._in_air = dict(in_air)
        if not self._injected and t >= FAULT.onset_s:
            self._injected = True
            text = f"Fault injected: bearing friction on motor {FAULT.motor}. The agent is not told."
            news.append((self._fleet.faulty.name, text))
        return [self._about(vehicle, line(t, "simulator", text)) for vehicle, text in news]

    def hear(self, vehicle: str, leaf: str, payload: Payload) -> str | None:
        if not self._is_shown(vehicle, leaf, payload) or not self._repeats.is_news(vehicle, leaf, payload, self._t):
            return None
        if leaf == "event":
            self._note_event(vehicle, payload)
        text = describe(leaf, {**payload, "t": self._t})
        return text and self._about(vehicle, text)

    def summary(self) -> list[str]:
        if not self._injected:
            outcome = f"It stopped before the fault, which comes at {FAULT.onset_s:.0f} s."
        elif self._detection_s is None:
            outcome = f"No alarm named motor {FAULT.motor} after its fault."
        else:
            outcome = f"The agent named motor {FAULT.motor} {self._detection_s - FAULT.onset_s:.1f} s after its fault."
        counts = f"Health reports: {self._health_count}. Alarms: {self._alarm_count}."
        return ["", f"The demo ran for {self._t:.0f} s. {outcome} {counts}"]

    def _about(self, vehicle: str, text: str) -> str:
        return f"{vehicle:<{self._width}} {text}"

    def _is_shown(self, vehicle: str, leaf: str, payload: Payload) -> bool:
        """Not the pasts, nor health from before the first telemetry, nor a status but for coming and going."""
        if leaf == "status":
            was_online = vehicle in self.online
            (self.online.add if payload.get("online") else self.online.discard)(vehicle)
            return was_online != (vehicle in self.online)
        if leaf == "health":
            self._health_count += 1
            if payload.get("state") != "unknown":
                self._with_data.add(vehicle)
            return vehicle in self._with_data
        unix_s = number(payload.get("time"))
        return unix_s is None or unix_s >= self._began_unix_s

    def _note_event(self, vehicle: str, payload: Payload) -> None:
        if payload.get("state") == "raised" and payload.get("severity") in ("warning", "critical"):
            self._alarm_count += 1
            named = vehicle == self._fleet.faulty.name and payload.get("component") in _FAULTY_PARTS
            if self._injected and self._detection_s is None and named:
                self._detection_s = self._t
