"""`learning.sqlite`: the tables that the server has worked out, and what became of each."""

import json
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from firmware_bridge._errors import InputError
from precompute_server._fleet.schema import LEARNING, open_side_store

_FORMATS = [
    [
        """CREATE TABLE proposals (
            id INTEGER PRIMARY KEY, time REAL NOT NULL, vehicle TEXT, prior TEXT NOT NULL, digest TEXT,
            status TEXT NOT NULL, report TEXT NOT NULL, data BLOB)""",
        "CREATE TABLE marks (name TEXT PRIMARY KEY, mark TEXT NOT NULL)",
    ]
]
_KEPT_TABLES = 50


class Proposal(NamedTuple):
    id: int
    time: float
    vehicle: str | None
    """The one vehicle that a table was extended for; None for a table learnt from the fleet."""
    prior: str
    digest: str | None
    status: str
    """waiting, approved, pushed, rejected, superseded, or held: it was not better, or there was nothing to ship."""
    report: dict[str, Any]


class Proposals:
    """One for each thread. Several, in any process, may be open at once."""

    def __init__(self, folder: Path) -> None:
        self._db = open_side_store(folder / LEARNING, b"RWln", _FORMATS)

    def add(
        self,
        vehicle: str | None,
        prior: str,
        digest: str | None,
        status: str,
        report: dict[str, Any],
        data: bytes | None,
    ) -> None:
        with self._db.atomic():
            self._db.execute("DELETE FROM proposals WHERE status = 'held' AND vehicle IS ?", [vehicle])
            if status != "held":
                sql = (
                    "UPDATE proposals SET status = 'superseded', data = NULL WHERE status = 'waiting' AND vehicle IS ?"
                )
                self._db.execute(sql, [vehicle])
            row = [time.time(), vehicle, prior, digest, status, json.dumps(report), data]
            self._db.execute("INSERT INTO proposals VALUES (NULL, ?, ?, ?, ?, ?, ?, ?)", row)
            sql = "UPDATE proposals SET data = NULL WHERE vehicle IS ? AND id NOT IN"
            sql += " (SELECT id FROM proposals WHERE vehicle IS ? ORDER BY id DESC LIMIT ?)"
            self._db.execute(sql, [vehicle, vehicle, 2 if vehicle else _KEPT_TABLES])

    def all(self, status: str | None = None) -> list[Proposal]:
        """Newest first."""
        return list(self._select("status = coalesce(?, status)", status))

    def current(self, prior: str) -> Proposal | None:
        """The latest table that was learnt from this prior, approved and pushed."""
        return next(self._select("status = 'pushed' AND vehicle IS NULL AND prior = ?", prior, limit=1), None)

    def table(self, digest: str) -> bytes | None:
        row = self._db.execute("SELECT data FROM proposals WHERE digest = ? AND data IS NOT NULL", [digest]).fetchone()
        return bytes(row[0]) if row else None

    def decide(self, number: int, approve: bool) -> None:
        sql = "UPDATE proposals SET status = ? WHERE id = ? AND status = 'waiting'"
        if (
            not 0 <= number < 1 << 62
            or not self._db.execute(sql, ["approved" if approve else "rejected", number]).rowcount
        ):
            raise InputError(
                f"no table number {number} is waiting for approval; list them with `ground-station approve`"
            )

    def settle(self, number: int, status: str) -> None:
        self._db.execute("UPDATE proposals SET status = ? WHERE id = ?", [status, number])

    def mark(self, name: str) -> str | None:
        """Marks remember what work has been done, so that a restart does not repeat it."""
        row = self._db.execute("SELECT mark FROM marks WHERE name = ?", [name]).fetchone()
        return str(row[0]) if row else None

    def set_mark(self, name: str, mark: str) -> None:
        self._db.execute("INSERT OR REPLACE INTO marks VALUES (?, ?)", [name, mark])

    def close(self) -> None:
        self._db.close()

    def _select(self, where: str, value: str | None, limit: int = -1) -> Iterator[Proposal]:
        sql = f"SELECT {', '.join(Proposal._fields)} FROM proposals WHERE {where} ORDER BY id DESC LIMIT ?"
        rows = self._db.execute(sql, [value, limit]).fetchall()
        return (Proposal._make([*row[:-1], json.loads(row[-1])]) for row in rows)
