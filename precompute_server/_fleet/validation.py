"""What a vehicle's message must look like. Anyone may have published it.

Only the fields of the public contract can make a payload invalid. Others are kept, in a form that JSON can hold.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from edge_agent._schema.codec import ROOT, decode

Payload = dict[str, Any]
RecordId = str | int

LEAVES = ("status", "health", "event", "flight", "backlog")
RECORDS = ("event", "flight")
"""What a vehicle keeps until it is acknowledged."""
QUANTILES = ("p05", "p50", "p95")

_MAX_DEPTH = 16
_MAX_NAME = 256
_MAX_COMPONENTS = 256
_MAX_BACKLOG_ITEMS = 1000
# A quadcopter's health is about 3 kB. The latest of every vehicle is held in memory.
_MAX_BYTES = {"status": 16 << 10, "health": 64 << 10}
_LABELS = ("table", "previous_table", "version", "basis", "pack")
"""In a status or a health. They are looked up and shown, so what is not a name counts as unknown."""
_STATES = ("ok", "degraded", "critical", "unknown")


class Item(NamedTuple):
    leaf: str
    payload: Any


def number(value: object) -> float | None:
    """None unless it is a finite number that SQLite can hold."""
    if isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 2**63:
        return float(value)
    return None


def name(value: object) -> str | None:
    """None unless it is a short text that can be printed and stored."""
    return value if isinstance(value, str) and 0 < len(value) <= _MAX_NAME and value.isprintable() else None


def mapping(value: object) -> Mapping[str, Any]:
    return value if isinstance(value, Mapping) else {}


def record_id(payload: object) -> RecordId | None:
    value = mapping(payload).get("id")
    return value if type(value) is int and number(value) is not None else name(value)


def split_topic(topic: str) -> tuple[str, str] | None:
    """The unchecked vehicle id and the leaf; None for a topic that does not carry a vehicle's data."""
    vehicle, _, leaf = topic.removeprefix(f"{ROOT}/").partition("/")
    return (vehicle, leaf) if topic.startswith(f"{ROOT}/") and leaf in LEAVES else None


def unpack(leaf: str, raw: bytes) -> list[Item]:
    """The unchecked payloads in one message. A malformed entry of a backlog keeps that leaf. Raises ValueError."""
    if len(raw) > _MAX_BYTES.get(leaf, math.inf):
        raise ValueError("too large")
    payload = decode(raw)
    if leaf != "backlog":
        return [Item(leaf, payload)]
    items = payload.get("items")
    if not isinstance(items, list) or len(items) > _MAX_BACKLOG_ITEMS:
        raise ValueError(f"`items` is not a list of at most {_MAX_BACKLOG_ITEMS}")
    return [
        Item(*item) if isinstance(item, list) and len(item) == 2 and item[0] in RECORDS else Item(leaf, None)
        for item in items
    ]


def checked(item: Item) -> Payload:
    """The payload, with NaN and infinity as None and bytes as hex. Raises ValueError."""
    if item.leaf not in _RULES or not isinstance(item.payload, dict):
        raise ValueError("not a map on a known topic")
    if item.leaf in RECORDS and record_id(item.payload) is None:
        raise ValueError("`id` is missing or invalid")
    if field := _first_fault(item.payload, _RULES[item.leaf]):
        raise ValueError(f"`{field}` is missing or invalid")
    payload: Payload = _storable(item.payload, _MAX_DEPTH)
    if item.leaf not in RECORDS:
        parts = mapping(payload.get("components")).values() if item.leaf == "health" else ()
        for fields in (payload, *parts):
            fields.update({label: name(fields[label]) for label in _LABELS if label in fields})
    return payload


def _storable(value: Any, depth: int) -> Any:
    kind = type(value)
    if kind is float:
        return value if math.isfinite(value) else None
    if kind is str:  # JSON can spell half of a surrogate pair, which neither SQLite nor a terminal takes.
        return value if value.isascii() else value.encode(errors="replace").decode()
    if kind is bool or kind is int or value is None:
        return value
    if not depth:
        raise ValueError("nested too deeply")
    if kind is dict:
        return {key if type(key) is str else key.hex(): _storable(item, depth - 1) for key, item in value.items()}
    if kind is list:
        return [_storable(item, depth - 1) for item in value]
    return value.hex() if kind is bytes else repr(value)


_Rule = Callable[[Any], object]


def _first_fault(payload: Payload, rules: dict[str, _Rule]) -> str | None:
    for field, holds in rules.items():
        if not holds(payload.get(field)):
            return field
    return None


def _within(low: float, high: float) -> _Rule:
    return lambda value: value is None or (number(value) is not None and low <= value <= high)


def _life(value: Any) -> bool:
    return value is None or (isinstance(value, dict) and all(_HOURS(value.get(key)) for key in QUANTILES))


def _components(value: Any) -> bool:
    return value is None or (
        isinstance(value, dict)
        and len(value) <= _MAX_COMPONENTS
        and all(name(key) and isinstance(part, dict) and not _first_fault(part, _PART) for key, part in value.items())
    )


_NUMBER, _HOURS = _within(-math.inf, math.inf), _within(0, math.inf)
_PART: dict[str, _Rule] = {"state": _STATES.__contains__, "reliability": _within(0, 1), "rul_hours": _life}
_RULES: dict[str, dict[str, _Rule]] = {
    "status": {"online": lambda value: isinstance(value, bool)},
    "health": {**_PART, "time": _NUMBER, "t": _NUMBER, "flight_hours": _HOURS, "components": _components},
    "event": {
        "seq": _NUMBER,
        "time": _NUMBER,
        "t": _NUMBER,
        "kind": name,
        "component": name,
        "state": ("raised", "cleared").__contains__,
        "severity": ("info", "warning", "critical").__contains__,
        "message": lambda value: isinstance(value, str),
    },
    "flight": {},
}
