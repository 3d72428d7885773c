"""Fit a maintenance record to what its vehicle's agent understands. No I/O."""

from collections.abc import Mapping
from typing import Any

from precompute_server._fleet.validation import mapping


def understands(status: object, word: str) -> bool:
    """An agent that has not said so would refuse the whole record."""
    words = mapping(status).get("understands")
    return isinstance(words, list) and word in words


def fitted(fields: Mapping[str, Any], status: object) -> tuple[dict[str, Any], str | None]:
    """The record to sign, and a sentence if it had to change. A repair is never lost for the sake of its finding."""
    record = dict(fields)
    if "found" not in record or understands(status, "found"):
        return record, None
    record["note"] = f"Found: {record.pop('found')}. {record.get('note', '')}".strip()
    why = "is too old to take" if status else "has not said that it takes"
    return record, f"Its agent {why} a finding, so that went into the note, and the fleet does not learn from it."
