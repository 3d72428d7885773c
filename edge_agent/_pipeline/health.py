"""The health payload."""

from collections.abc import Collection, Iterable
from typing import Any

from edge_agent._prognostics.predictor import Estimate, Prognosis
from edge_agent._prognostics.wear import WearState

_ORDER = ("ok", "unknown", "degraded", "critical")
_ALARM_STATES = {"warning": "degraded", "critical": "critical"}
_NOT_THE_VEHICLE = ("link", "agent", "autopilot")
_COMPACT_FIELDS = ("state", "reliability", "rul_hours", "basis")
_ARM_PARTS = ("propeller", "rotor", "esc")


def assess(
    wear: WearState, prognosis: Prognosis, measured: Collection[str], alarms: Iterable[dict[str, Any]], has_data: bool
) -> dict[str, Any]:
    """Everything in the payload that does not change with the clock. `measured` names the gauges with a reading."""
    alarms = [alarm for alarm in alarms if alarm["severity"] in _ALARM_STATES]
    alarmed: dict[str, str] = {}
    for alarm in alarms:
        if alarm["component"] not in _NOT_THE_VEHICLE:
            for part in parts_named(alarm["component"]):
                alarmed[part] = _worst(alarmed.get(part, "ok"), _ALARM_STATES[alarm["severity"]])

    components = {}
    for part, estimate in prognosis.parts.items():
        gauges = wear.bank.part_gauges[part]
        assumed = [wear.bank.gauges[key].factor.name for key in gauges if key not in measured]
        blind = not has_data or 0 < len(gauges) == len(assumed)
        if wear.hours_on(part) is None:
            assumed.append("pack_history")
        components[part] = {
            "state": _worst(estimate.state, alarmed.get(part, "ok"), "unknown" if blind else "ok"),
            **_figures(estimate),
            "basis": wear.basis(part),
            "hours": None if (hours := wear.hours_on(part)) is None else round(hours, 4),
            "assumed": assumed,
            "rul_is_upper_bound": not wear.beyond_table.isdisjoint(gauges),
        }
    worn = ("degraded" for estimate in prognosis.parts.values() if estimate.state != "ok")
    unseen = "unknown" if all(part["state"] == "unknown" for part in components.values()) else "ok"
    return {
        "table": wear.bank.table.digest,
        "state": _worst(prognosis.system.state, unseen, *alarmed.values(), *worn) if has_data else "unknown",
        **_figures(prognosis.system),
        "basis": wear.basis(min(prognosis.parts, key=lambda part: prognosis.parts[part].life_hours[1])),
        "pack": wear.pack or None,
        "inferred": {name: float(f"{value:.4g}") for name, value in wear.posterior.inferred.items()},
        "rul_is_upper_bound": bool(wear.beyond_table),
        "components": components,
        "functions": {name: round(estimate.reliability, 7) for name, estimate in prognosis.functions.items()},
        "alarms": [{key: alarm[key] for key in ("id", "kind", "component", "severity")} for alarm in alarms],
    }


def compact(health: dict[str, Any]) -> dict[str, Any]:
    """For a thin link: of the parts, only the one due first and those that are unwell, without their details."""
    parts = health["components"]
    first = min(parts, key=lambda name: parts[name]["rul_hours"]["p50"])
    kept = [name for name, part in parts.items() if name == first or part["state"] in _ALARM_STATES.values()]
    components = {name: {field: parts[name][field] for field in _COMPACT_FIELDS} for name in kept}
    whole = {field: value for field, value in health.items() if field not in ("functions", "inferred", "checks_off")}
    return whole | {"components": components, "compact": True}


def parts_named(component: str) -> list[str]:
    """An alarm on an arm concerns each of its parts."""
    kind, _, motor = component.partition(".")
    return [f"{part}.{motor}" for part in _ARM_PARTS] if kind == "propulsion" and motor else [component]


def _worst(*states: str) -> str:
    return max(states, key=_ORDER.index)


def _figures(estimate: Estimate) -> dict[str, Any]:
    low, median, high = (float(f"{hours:.6g}") for hours in estimate.life_hours)
    return {"reliability": round(estimate.reliability, 7), "rul_hours": {"p05": low, "p50": median, "p95": high}}
