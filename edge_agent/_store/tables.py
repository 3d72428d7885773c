"""The tables that a vehicle holds, and the one that it starts on."""

import hashlib
from pathlib import Path
from typing import Any

from edge_agent._store.files import write_atomically
from edge_agent._table.file import MAX_BYTES, SHIPPED, from_bytes, to_bytes
from edge_agent._table.records import Table
from firmware_bridge._errors import InputError
from firmware_bridge._intake import read_bytes


def update_state(record: dict[str, Any]) -> dict[str, Any]:
    """The part of the agent's record that belongs to updates."""
    state: dict[str, Any] = record.setdefault("updates", {})
    return state


def active_table(folder: Path, record: dict[str, Any], base: Table, explicit: bool) -> tuple[Table, str | None]:
    """The table to start on, and a sentence if something was wrong. `explicit`: `base` came from --table.

    It notes that table in `record`, which is how a later start tells a new --table from the same one again.
    """
    state = update_state(record)
    if explicit and state.get("given") != base.digest:
        state["given"] = base.digest
        if state.get("table"):
            state["previous"], state["table"] = state["table"], None
    pushed = state.get("table")
    if not pushed:
        return base, None
    if table := _held_table(folder, pushed):
        return table, None
    table = _held_table(folder, state.get("previous")) or base
    return table, f"Table {pushed[:12]} is missing or damaged, so {table.digest[:12]} is in use. Push it again."


def table_path(folder: Path, digest: str) -> Path:
    return folder / "tables" / f"{digest}.sqlite"


def held_bytes(folder: Path, digest: str) -> bytes | None:
    """The file of a table that is here and whole."""
    for path in (table_path(folder, digest), SHIPPED):
        try:
            data = read_bytes(path, MAX_BYTES)
        except (InputError, OSError):
            continue
        if hashlib.sha256(data).hexdigest() == digest:
            return data
    return None


def keep(folder: Path, data: bytes) -> str:
    """Store a table's file, unless it is there already, and give its hash. Raises OSError."""
    digest = hashlib.sha256(data).hexdigest()
    path = table_path(folder, digest)
    path.parent.mkdir(exist_ok=True)
    if not path.exists() or path.read_bytes() != data:
        write_atomically(path, data)
    return digest


def keep_table(folder: Path, table: Table) -> str:
    """A --table file is written anew from memory, so its hash changes if another version of SQLite made it."""
    return keep(folder, held_bytes(folder, table.digest) or to_bytes(table))


def _held_table(folder: Path, digest: str | None) -> Table | None:
    data = held_bytes(folder, digest) if digest else None
    try:
        return from_bytes(data, "the stored table") if data else None
    except InputError:
        return None
