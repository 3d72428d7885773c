"""Make releases and orders, and read what vehicles say about them. No I/O."""

import hashlib
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

from edge_agent._schema.codec import decode, encode
from edge_agent._table.file import FORMAT
from edge_agent._updates.wire import Manifest, Order, chunk_topic, is_count, is_digest, signed, split
from firmware_bridge._errors import InputError
from firmware_bridge._intake import printable

_CENTURY_MS = 100 * 365 * 86_400_000
_USUAL_MOTORS = 4


class Outcome(NamedTuple):
    envelope: str
    outcome: str
    reason: str
    message: str


def next_number(unix_s: float, seen: Iterable[object]) -> int:
    """Above the clock, in milliseconds, and above all that was seen.

    What was seen may be unsigned. An absurd claim is passed over, or one lie could use up every number.
    """
    now_ms = int(unix_s * 1000)
    return 1 + max([now_ms, *(n for n in seen if isinstance(n, int) and is_count(n) and n < now_ms + _CENTURY_MS)])


def table_manifest(data: bytes, vehicle: str, release: int, motors: int | None = None) -> Manifest:
    hashes = [hashlib.sha256(chunk).digest() for chunk in split(data)]
    version = int.from_bytes(data[60:64])  # SQLite's user_version.
    return Manifest(release, hashlib.sha256(data).hexdigest(), len(data), version, vehicle, motors, hashes)


def rollback_manifest(digest: str, vehicle: str, release: int) -> Manifest:
    return Manifest(release, digest, 0, FORMAT, vehicle, None, [])


def sign(content: Manifest | Order, secret: bytes) -> bytes:
    return signed("manifest" if isinstance(content, Manifest) else "order", content._asdict(), secret)


def chunk_messages(data: bytes) -> dict[str, bytes]:
    digest = hashlib.sha256(data).hexdigest()
    return {chunk_topic(digest, number): encode({"data": chunk}) for number, chunk in enumerate(split(data))}


def previous_table(vehicle: str, status: dict[str, Any], unanswered: int) -> str:
    """The table that undoes the latest release. Raises InputError.

    `unanswered` is the number of our latest release unless it was refused, or 0. If the status is older than that,
    the release is still queued, or the status is a last will written before it. Either way, its table is the one.
    """
    if not status:
        raise InputError(f"vehicle {vehicle}: has left no status on the broker; check the id, or push the old table")
    outdated = is_count(status.get("release")) and status["release"] < unanswered
    previous = status.get("table" if outdated else "previous_table")
    if not is_digest(previous):
        raise InputError(f"vehicle {vehicle}: holds no previous table; push the table that you want")
    return str(previous)


def trial_motors(stated: int | None) -> int:
    """The ground's self-test is a courtesy. The vehicle repeats it with its own motor count."""
    return stated or _USUAL_MOTORS


def read_outcome(evidence: object, message: object = None) -> Outcome | None:
    """From an event's evidence, or from `last_table_update` or `last_order` in a status."""
    if not isinstance(evidence, dict) or evidence.get("outcome") not in ("applied", "refused"):
        return None
    words = (
        evidence.get("envelope"),
        evidence["outcome"],
        evidence.get("reason"),
        _explained(message or evidence.get("message")),
    )
    return Outcome._make(printable(word, 400) if isinstance(word, str) else "" for word in words)


def _explained(message: object) -> object:
    """The ground checks a record before it signs it, so an agent that does not know the action is an older one."""
    if isinstance(message, str) and (unknown := re.search(r"action: '(\w{1,30})' is unknown", message)):
        return f"This vehicle's agent is too old to record `{unknown[1]}`; upgrade it, and send the record again."
    if isinstance(message, str) and "found: does not go with" in message:
        return "This vehicle's agent is too old to take a finding, so nothing was recorded; send it again without."
    return message


def outcomes_in(leaf: str, payload: dict[str, Any]) -> list[Outcome]:
    found = []
    if leaf == "status":
        found = [read_outcome(payload.get(field)) for field in ("last_table_update", "last_order")]
    elif leaf == "event" and payload.get("kind") in ("table_update", "order"):
        found = [read_outcome(payload.get("evidence"), payload.get("message"))]
    return [outcome for outcome in found if outcome]


def lenient(payload: object) -> dict[str, Any]:
    """Empty unless it decodes."""
    try:
        return decode(payload) if isinstance(payload, bytes) else {}
    except ValueError:
        return {}
