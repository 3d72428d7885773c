"""The agent's state file: its memory, its history, and a snapshot of the wear that the history adds up to."""

import secrets
import sqlite3
import zlib
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import msgpack
from sqlite_utils import Database

from edge_agent._monitor.memory import Memory, pack_segment, unpack_segment
from edge_agent._table.records import Table
from edge_agent._wear.ledger import Ledger
from edge_agent._wear.signals import Segment
from firmware_bridge._errors import InputError

FILE_NAME = "state.sqlite"
_SCHEMA = """
CREATE TABLE IF NOT EXISTS documents (name TEXT PRIMARY KEY, body BLOB NOT NULL);
CREATE TABLE IF NOT EXISTS history (id INTEGER PRIMARY KEY, flight TEXT NOT NULL, body BLOB NOT NULL);
CREATE TABLE IF NOT EXISTS logs (sha256 TEXT PRIMARY KEY);
CREATE INDEX IF NOT EXISTS history_by_flight ON history (flight);
"""


class State:
    def __init__(self, folder: Path | None) -> None:
        """With no folder, nothing is kept."""
        try:
            if folder:
                folder.mkdir(parents=True, exist_ok=True)
            self._db = Database(folder / FILE_NAME if folder else ":memory:", execute_plugins=False)
            self._db.enable_wal()
            self._db.executescript(_SCHEMA)
        except (OSError, sqlite3.Error) as error:
            raise InputError(f"{folder}: cannot hold the agent's state ({error}); give a writable folder") from None

    def memory(self) -> Memory:
        return Memory(**(self._document("memory") or {"origin": secrets.token_hex(6)}))

    def ledger(self, table: Table, motor_count: int) -> Ledger:
        """Starts from the snapshot if it was made with this table; otherwise re-evaluates all history."""
        ledger = Ledger(table, motor_count)
        snapshot = self._document("ledger")
        if snapshot and snapshot["table"] == table.digest:
            ledger.restore(snapshot)
        for segment in self._segments("id > ?", ledger.entry_count):
            ledger.apply(segment)
        return ledger

    def segments_of(self, flight: str) -> list[Segment]:
        return list(self._segments("flight = ?", flight))

    def save(self, memory: Memory, history: list[tuple[str, Segment]], ledger: Ledger | None) -> None:
        """All or nothing."""
        with self._db.atomic():
            for flight, segment in history:
                self._db.execute(
                    "INSERT INTO history (flight, body) VALUES (?, ?)", [flight, _pack(pack_segment(segment))]
                )
            self._put("memory", asdict(memory))
            if ledger:
                self._put("ledger", ledger.snapshot())

    def transaction(self) -> AbstractContextManager[object]:
        return self._db.atomic()

    def note_log(self, digest: str) -> bool:
        """False if this log is in the history already."""
        return bool(self._db.execute("INSERT OR IGNORE INTO logs VALUES (?)", [digest]).rowcount)

    def close(self) -> None:
        self._db.close()

    def _segments(self, where: str, value: str | int) -> Iterator[Segment]:
        for (body,) in self._db.execute(f"SELECT body FROM history WHERE {where} ORDER BY id", [value]):
            yield unpack_segment(_unpack(body))

    def _document(self, name: str) -> Any:
        row = self._db.execute("SELECT body FROM documents WHERE name = ?", [name]).fetchone()
        return row and _unpack(row[0])

    def _put(self, name: str, document: Any) -> None:
        self._db.execute("INSERT OR REPLACE INTO documents VALUES (?, ?)", [name, _pack(document)])


def _pack(value: Any) -> bytes:
    return zlib.compress(msgpack.packb(value))


def _unpack(body: bytes) -> Any:
    return msgpack.unpackb(zlib.decompress(body))
