"""The table's SQLite file.

Each record is a row of JSON. An array in it is {"array": id}, a row of `arrays`, so identical arrays are stored once.
"""

import hashlib
import json
import sqlite3
from collections.abc import Callable
from contextlib import closing
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from edge_agent._table.records import Component, Curve, Factor, Floats, Mechanism, Node, Table, Term, Threshold
from edge_agent._table.validate import validate
from firmware_bridge._errors import InputError
from firmware_bridge._intake import printable, read_bytes

FORMAT = 1
MAX_BYTES = 16 << 20
SHIPPED = Path(__file__).with_name("quadcopter.sqlite")
_APPLICATION_ID = int.from_bytes(b"RWtb")
_MAX_SQL_STEPS = 10_000_000
_SECTIONS = ("factors", "components", "mechanisms", "nodes")
_SCHEMA = f"""
PRAGMA page_size = 1024;
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {FORMAT};
CREATE TABLE notes (
    -- A Rotorwatch table. `user_version` is its format. Every `body` is JSON; {{"array": id}} refers to `arrays`.
    name TEXT NOT NULL, body TEXT NOT NULL);
CREATE TABLE factors (name TEXT NOT NULL, body TEXT NOT NULL /* unit, limits, telemetry signals, prior draws */);
CREATE TABLE components (name TEXT NOT NULL, body TEXT NOT NULL);
CREATE TABLE mechanisms (name TEXT NOT NULL, body TEXT NOT NULL /* parameter draws, log-rate curves, thresholds */);
CREATE TABLE nodes (name TEXT NOT NULL, body TEXT NOT NULL /* the functions, then the system */);
CREATE TABLE arrays (id INTEGER PRIMARY KEY, data BLOB NOT NULL /* little-endian 64-bit floats */);
"""


def to_bytes(table: Table) -> bytes:
    """The same table always gives the same bytes."""
    arrays: dict[bytes, int] = {}

    def plain(value: Any) -> Any:
        if is_dataclass(value):
            return {field.name: getattr(value, field.name) for field in fields(value)}
        return {"array": arrays.setdefault(np.asarray(value, "<f8").tobytes(), len(arrays) + 1)}

    with closing(sqlite3.connect(":memory:")) as db:
        db.executescript(_SCHEMA)
        notes = sorted({**table.notes, "name": table.name}.items())
        db.executemany("INSERT INTO notes VALUES (?, ?)", [(k, json.dumps(v, sort_keys=True)) for k, v in notes])
        for section in _SECTIONS:
            rows = [(record.name, json.dumps(record, default=plain)) for record in getattr(table, section)]
            db.executemany(f"INSERT INTO {section} VALUES (?, ?)", rows)
        db.executemany("INSERT INTO arrays VALUES (?, ?)", [(number, data) for data, number in arrays.items()])
        db.commit()
        return db.serialize()


def load(path: Path | None = None) -> Table:
    """Read and validate a table; the shipped one by default. Raises InputError."""
    path = path or SHIPPED
    return from_bytes(read_bytes(path, MAX_BYTES), str(path))


def load_bytes(path: Path | None = None) -> bytes:
    """The file itself, once it has proved valid."""
    data = read_bytes(path or SHIPPED, MAX_BYTES)
    from_bytes(data, str(path))
    return data


def from_bytes(data: bytes, origin: str) -> Table:
    if not data.startswith(b"SQLite format 3\0") or int.from_bytes(data[68:72]) != _APPLICATION_ID:
        raise InputError(f"{origin}: is not a Rotorwatch table; make one with `ground-station build`")
    version = int.from_bytes(data[60:64])
    if version > FORMAT:
        raise InputError(f"{origin}: has table format {version}, and this release reads {FORMAT}; upgrade Rotorwatch")
    try:
        table = _read(data)
        validate(table)
    except (sqlite3.Error, ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f"{origin}: the table is damaged ({printable(str(error))}); build or copy it again") from None
    return table


def _read(data: bytes) -> Table:
    with closing(sqlite3.connect(":memory:")) as db:
        db.deserialize(data)
        db.set_progress_handler(lambda: 1, _MAX_SQL_STEPS)
        arrays: dict[int, Floats] = {n: np.frombuffer(blob, "<f8") for n, blob in db.execute("SELECT * FROM arrays")}
        if not all(np.isfinite(array).all() for array in arrays.values()):
            raise ValueError("an array holds a value that is not a number")

        def restore(body: dict[str, Any]) -> Any:
            return arrays[body["array"]] if "array" in body else {key: _tupled(value) for key, value in body.items()}

        def records(section: str, make: Callable[..., Any]) -> tuple[Any, ...]:
            rows = db.execute(f"SELECT body FROM {section} ORDER BY rowid")
            return tuple(make(**json.loads(body, object_hook=restore)) for (body,) in rows)

        notes = {name: json.loads(body) for name, body in db.execute("SELECT name, body FROM notes")}
        return Table(
            name=notes.pop("name"),
            factors=records("factors", Factor),
            components=records("components", Component),
            mechanisms=records("mechanisms", _mechanism),
            nodes=records("nodes", Node),
            notes=notes,
            digest=hashlib.sha256(data).hexdigest(),
        )


def _tupled(value: Any) -> Any:
    return tuple(map(_tupled, value)) if isinstance(value, list) else value


def _mechanism(terms: Any, degraded: Any, failed: Any, **rest: Any) -> Mechanism:
    return Mechanism(
        terms=tuple(Term(**{**term, "curve": Curve(**term["curve"])}) for term in terms),
        degraded=Threshold(**degraded),
        failed=Threshold(**failed),
        **rest,
    )
