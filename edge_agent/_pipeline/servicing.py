"""What maintenance does to the alarms and the baselines."""

from typing import Any

from edge_agent._detectors.alarms import Alarms, Finding
from edge_agent._pipeline.health import parts_named
from edge_agent._pipeline.memory import Memory
from edge_agent._pipeline.records import Record
from edge_agent._prognostics.history import BATTERY
from edge_agent._prognostics.wear import MAX_PACKS

_FROM_WEAR = ("worn", "trajectory", "no_trajectory_fits")


def service(record: Record, memory: Memory, alarms: Alarms, old_pack: str | None) -> None:
    motor = record.part.partition(".")[2]

    def concerns(alarm: dict[str, Any]) -> bool:
        return record.part in parts_named(alarm["component"]) or (bool(motor) and alarm["component"] == "propulsion")

    if record.action == "inspected":
        alarms.clear_all(
            lambda alarm: concerns(alarm) and alarm["kind"] not in _FROM_WEAR, f"The {record.part} was inspected."
        )
    elif record.action == "replaced":
        alarms.clear_all(concerns, f"The {record.part} was replaced.")
        for component in (record.part, *([f"propulsion.{motor}"] if motor else [])):
            memory.baselines.pop(component, None)
    elif record.action == "pack" and (record.pack != old_pack or not record.pack):
        _swap_pack(memory, alarms, old_pack or "", record.pack or "")


def _swap_pack(memory: Memory, alarms: Alarms, old: str, new: str) -> None:
    """A pack's baselines and warnings go on the shelf with it."""
    warnings = [
        [alarm[field] for field in Finding._fields]
        for alarm in alarms.open.values()
        if old and alarm["component"] == BATTERY and alarm["severity"] != "info" and alarm["kind"] not in _FROM_WEAR
    ]
    memory.shelf[old] = {"baselines": memory.baselines.pop(BATTERY, {}), "warnings": warnings}
    alarms.clear_all(lambda alarm: alarm["component"] == BATTERY, "The pack was taken out.")
    fitted = memory.shelf.pop(new, {"baselines": {}, "warnings": []})
    if len(memory.shelf) > MAX_PACKS:
        del memory.shelf[next(iter(memory.shelf))]
    memory.baselines[BATTERY] = fitted["baselines"]
    for fields in fitted["warnings"]:
        alarms.raise_(Finding(*fields)._replace(severity="warning"))
