"""Manifests, chunks and orders as they travel. Both ends use this."""

import hashlib
import re
from collections.abc import Collection
from typing import Any, NamedTuple

from edge_agent._schema.codec import decode, encode
from edge_agent._table.file import FORMAT, MAX_BYTES
from edge_agent._updates.signing import public_key, seal, unseal
from firmware_bridge._errors import RotorwatchError

CHUNK_BYTES = 16 << 10
"""With its topic and map this fits the smallest default packet limit that we met, rumqttd's 20,480 bytes."""
CHUNK_ROOT = "rotorwatch/tables"
DIGEST = re.compile(r"[0-9a-f]{64}")
ORDER_ID = re.compile(r"[A-Za-z0-9_.-]{1,64}")
ROTATE_KEY = "rotate_key"


class RefusalError(RotorwatchError):
    """`reason` is a stable word; the message is for people."""

    def __init__(self, reason: str, message: str) -> None:
        super().__init__(message)
        self.reason = reason


class Manifest(NamedTuple):
    release: int
    table: str
    size: int
    format: int
    vehicle: str | None
    motors: int | None
    chunks: list[bytes]
    """The SHA-256 of each. A rollback has none, and size 0: the vehicle must hold that table already."""


class Order(NamedTuple):
    vehicle: str
    number: int
    id: str
    body: dict[str, Any]


def fingerprint(payload: bytes) -> str:
    """Names one envelope, whether or not it is genuine."""
    return hashlib.sha256(payload).hexdigest()[:24]


def chunk_topic(digest: str, number: int) -> str:
    return f"{CHUNK_ROOT}/{digest}/{number}"


def split(data: bytes) -> list[bytes]:
    return [data[start : start + CHUNK_BYTES] for start in range(0, len(data), CHUNK_BYTES)]


def chunk_data(payload: bytes, expected_hash: bytes) -> bytes | None:
    """None unless it is the chunk that the manifest promised."""
    try:
        data = decode(payload).get("data")
    except ValueError:
        return None
    return data if isinstance(data, bytes) and hashlib.sha256(data).digest() == expected_hash else None


def signed(purpose: str, body: dict[str, Any], secret: bytes) -> bytes:
    """The envelope names its key only so that a refusal can tell an altered message from a stranger's."""
    return encode({**seal(purpose, body, secret), "key": public_key(secret)})


def verified(purpose: str, payload: bytes, keys: Collection[bytes]) -> dict[str, Any]:
    """The signed body. Raises RefusalError."""
    if not keys:
        raise RefusalError("no_trust", "this vehicle trusts no key; start its agent with --trust")
    try:
        envelope = decode(payload)
    except ValueError:
        raise RefusalError("forged", "it is not a signed message") from None
    try:
        return unseal(purpose, envelope, keys)
    except ValueError as error:
        if envelope.get("key") in list(keys):
            raise RefusalError("altered", "it names a trusted key, but is not what that key signed") from None
        raise RefusalError("forged", str(error)) from None


def read_manifest(body: dict[str, Any]) -> Manifest:
    """Raises RefusalError. The format comes first, since a newer one may change all the rest."""
    if is_count(body.get("format")) and body["format"] > FORMAT:
        raise RefusalError("too_new", f"it has format {body['format']} and this agent reads {FORMAT}; upgrade it")
    if is_count(body.get("size")) and body["size"] > MAX_BYTES:
        raise RefusalError("oversized", f"it has {body['size']:,} bytes and the limit is {MAX_BYTES:,}")
    manifest = Manifest._make(body.get(name) for name in Manifest._fields)
    if not (
        all(map(is_count, (manifest.release, manifest.size, manifest.format)))
        and is_digest(manifest.table)
        and (manifest.vehicle or manifest.motors)
        and isinstance(manifest.vehicle, str | None)
        and (manifest.motors is None or is_count(manifest.motors))
        and isinstance(manifest.chunks, list)
        and len(manifest.chunks) == -(-manifest.size // CHUNK_BYTES)
        and all(isinstance(chunk, bytes) for chunk in manifest.chunks)
    ):
        raise RefusalError("invalid", "its manifest is malformed")
    return manifest


def read_order(body: dict[str, Any]) -> Order:
    """Raises RefusalError."""
    order = Order._make(body.get(name) for name in Order._fields)
    named = isinstance(order.id, str) and ORDER_ID.fullmatch(order.id)
    if not (named and isinstance(order.vehicle, str) and is_count(order.number) and isinstance(order.body, dict)):
        raise RefusalError("invalid", "it is malformed")
    return order


def is_count(value: object) -> bool:
    return type(value) is int and 0 <= value < 1 << 63


def is_digest(value: object) -> bool:
    return isinstance(value, str) and bool(DIGEST.fullmatch(value))
