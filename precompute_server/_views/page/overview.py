"""The fleet and its events, as the API gives them."""

import time
from typing import Any

from precompute_server._fleet.reader import Event, Fleet, Vehicle
from precompute_server._fleet.validation import mapping
from precompute_server._views.verdict import ORDER, due_first, judge

_EVENT_FIELDS = ("id", "time", "t", "kind", "state", "severity", "component", "message", "notice", "replayed")


def brief(event: Event) -> dict[str, Any]:
    head = {"number": event.number, "vehicle": event.vehicle, "received": event.received, "open": event.open}
    return head | {field: event.payload.get(field) for field in _EVENT_FIELDS}


def vehicles(fleet: Fleet, only: str | None = None) -> list[dict[str, Any]]:
    """Those that need attention come first."""
    now = time.time()
    alarms: dict[str, list[dict[str, Any]]] = {}
    for event in fleet.open_alarms(only):
        alarms.setdefault(event.vehicle, []).append(brief(event))
    rows = [_row(fleet, vehicle, alarms.get(vehicle.id, []), now, bool(only)) for vehicle in fleet.vehicles(now, only)]
    return sorted(rows, key=lambda row: ORDER.index(row["verdict"]))


def _row(fleet: Fleet, vehicle: Vehicle, alarms: list[dict[str, Any]], now: float, whole: bool) -> dict[str, Any]:
    health = mapping(vehicle.health)
    # Health also lists the alarms that imported logs left open.
    listed = health.get("alarms") if isinstance(health.get("alarms"), list) else []
    for identity in {str(mapping(alarm).get("id")) for alarm in (listed or [])[:50]} - {
        alarm["id"] for alarm in alarms
    }:
        alarms += [brief(event) for event in fleet.events(vehicle.id, id=identity) if event.payload.get("replayed")]
    # A fault says more than the wear that goes with it.
    alarms.sort(key=lambda alarm: (alarm["severity"] != "critical", alarm["kind"] == "trajectory", alarm["number"]))
    verdict = judge(vehicle, alarms)
    return {
        "id": vehicle.id,
        "verdict": verdict.word,
        "reason": verdict.reason,
        "event": verdict.event,
        "liveness": vehicle.liveness,
        "heard_s_ago": None if vehicle.heard is None else max(now - vehicle.heard, 0),
        **{field: health.get(field) for field in ("armed", "flight_hours", "table", "reliability", "next_flight")},
        "due_first": due_first(health),
        "alarms": alarms,
        **({"health": vehicle.health, "status": vehicle.status} if whole else {}),
    }
