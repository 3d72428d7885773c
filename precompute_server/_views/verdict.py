"""Can it fly? From the open alarms and the chance of failing during the next flight."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from precompute_server._fleet.reader import Vehicle
from precompute_server._fleet.validation import mapping, number

CAUTION_RISK, NO_GO_RISK = 0.005, 0.05
ORDER = ("no-go", "caution", "unknown", "go")
_UNHEARD = {"offline": "Its agent is offline", "silent": "Nothing has been heard from it lately"}


class Verdict(NamedTuple):
    word: str
    reason: str
    event: int | None = None
    """The number of the alarm that decides it."""


def judge(vehicle: Vehicle, alarms: list[dict[str, Any]]) -> Verdict:
    """What was last known to be wrong still counts when the vehicle is off. What was right does not."""
    health = mapping(vehicle.health)
    risk = number(mapping(health.get("next_flight")).get("risk"))
    chance = f"The chance of a part wearing out in its next flight is {percent(risk)}." if risk is not None else ""
    for word, severity, state, limit in (
        ("no-go", "critical", "critical", NO_GO_RISK),
        ("caution", "warning", "degraded", CAUTION_RISK),
    ):
        if alarm := next((alarm for alarm in alarms if alarm["severity"] == severity), None):
            return Verdict(word, alarm["message"], alarm["number"])
        if risk is not None and risk >= limit:
            return Verdict(word, chance)
        if worn := [name for name, part in mapping(health.get("components")).items() if part.get("state") == state]:
            return Verdict(word, f"{', '.join(worn[:4])}: {state}.")
        if health.get("state") == state:
            return Verdict(word, f"It reports itself {state}.")
    if vehicle.liveness != "online":
        if vehicle.heard is None and vehicle.status is None:
            return Verdict("unknown", "It is known only from its logs, which left no alarm open.")
        return Verdict("unknown", f"{_UNHEARD[vehicle.liveness]}; no alarm was open when it was last heard.")
    if health.get("state") != "ok":
        return Verdict("unknown", "Its agent is online, but gets no sensor data from the autopilot.")
    return Verdict("go", f"No alarm is open. {chance}".strip())


def percent(chance: float) -> str:
    """Nothing here is known well enough to claim less than this."""
    return "under 0.01 %" if chance < 1e-4 else f"{100 * chance:.2g} %" if chance < 0.99 else "near 100 %"


def due_first(health: Mapping[str, Any]) -> dict[str, Any] | None:
    parts = mapping(health.get("components"))
    lives = {
        name: life
        for name, part in parts.items()
        if (life := number(mapping(part.get("rul_hours")).get("p50"))) is not None
    }
    if not lives:
        return None
    name = min(lives, key=lives.__getitem__)
    return {"part": name, **{key: parts[name].get(key) for key in ("rul_hours", "basis", "rul_is_upper_bound")}}
