"""The entries of a vehicle's history. None of them depends on a table, so any table can re-evaluate them all."""

from typing import Any, Literal, NamedTuple

from edge_agent._prognostics.signals import Level, Segment

Action = Literal["replaced", "failed", "pack", "accepted"]
BATTERY = "battery"
FRAME = "frame"
VEHICLE = "vehicle"


class Measurement(NamedTuple):
    """`name` is one of a flight's indicators or, for an inspection, the mechanism whose parameter was measured."""

    part: str
    name: str
    value: float
    sd: float


class Service(NamedTuple):
    action: Action
    part: str
    """A change may also be accepted for an arm, `propulsion.N`, or for the `vehicle`."""
    hours: float = 0.0
    """Already on a part that is fitted, or on a pack that is new to us."""
    pack: str | None = None
    """The pack that is fitted; None for one with no id."""
    past: "tuple[Entry, ...] | None" = None
    """That pack's whole life, on any vehicle. It replaces what was known."""


Entry = Segment | Measurement | Service


def is_moved_by(part: str, changed: str) -> bool:
    """Whether a change to a part, an arm or the vehicle moves what this part shows. Every arm shakes the frame."""
    motor = changed.partition(".")[2]
    return changed in (part, VEHICLE) or (bool(motor) and (part == FRAME or part.endswith(f".{motor}")))


def pack_entry(entry: Entry) -> list[Any]:
    """Plain data, starting with the kind."""
    if isinstance(entry, Segment):
        return ["segment", entry.seconds, {name: list(level) for name, level in entry.levels.items()}]
    if isinstance(entry, Measurement):
        return ["measurement", *entry]
    return ["service", *entry[:-1], None if entry.past is None else [pack_entry(item) for item in entry.past]]


def unpack_entry(packed: list[Any]) -> Entry:
    kind, *fields = packed
    if kind == "segment":
        return Segment(fields[0], {name: Level(*level) for name, level in fields[1].items()})
    if kind == "measurement":
        return Measurement(*fields)
    action, part, hours, pack, past = fields
    return Service(action, part, hours, pack, None if past is None else tuple(map(unpack_entry, past)))
