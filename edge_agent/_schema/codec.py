"""Topics and the encoding of payloads."""

import json
import math
import re
from collections.abc import Mapping
from typing import Any

import msgpack

from firmware_bridge._errors import InputError

ROOT = "rotorwatch/v1"
VEHICLE_ID = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,63}")
"""Safe as a topic level and as a file name."""


def topic(vehicle: str, leaf: str) -> str:
    return f"{ROOT}/{vehicle}/{leaf}"


def checked_vehicle(vehicle: str) -> str:
    if not VEHICLE_ID.fullmatch(vehicle):
        raise InputError(f"--vehicle {vehicle[:80]!r}: use up to 64 letters, digits, dots, dashes and underscores")
    return vehicle


def encode(payload: dict[str, Any], as_json: bool = False) -> bytes:
    return json.dumps(payload, separators=(",", ":")).encode() if as_json else bytes(msgpack.packb(payload))


def decode(raw: bytes | bytearray) -> dict[str, Any]:
    """A payload in either encoding. Raises ValueError."""
    try:
        payload = json.loads(raw) if raw.lstrip().startswith(b"{") else msgpack.unpackb(raw)
    except (RecursionError, TypeError, msgpack.UnpackException) as error:
        raise ValueError("not msgpack or JSON") from error
    if not isinstance(payload, dict):
        raise ValueError("not a map")
    return payload


def plain(value: Any) -> Any:
    """Only what both encodings can carry: no numpy types, no NaN, no infinity, no needless digits."""
    if isinstance(value, dict | Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    if isinstance(value, float):
        return (round(value, 3) if abs(value) > 1000 else float(f"{value:.7g}")) if math.isfinite(value) else None
    return value
