"""Carry on from a state file that is damaged, or on a disk that cannot be written."""

import contextlib
import itertools
import sqlite3
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from edge_agent._store.state import FILE_NAME, TABLES, State, unpack

_MAX_SKIPS = 2000


def is_damage(error: Exception) -> bool:
    """As opposed to a disk that is full, read-only or failing."""
    if isinstance(error, sqlite3.OperationalError):
        return getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_ERROR  # A table is missing.
    return isinstance(error, sqlite3.DatabaseError)


def set_aside(folder: Path) -> Path:
    """Rename the file and its journal, never over an earlier one."""
    aside = next(path for n in itertools.count(1) if not (path := folder / f"damaged-{n}.sqlite").exists())
    for suffix in ("-wal", ""):
        with contextlib.suppress(FileNotFoundError):
            (folder / f"{FILE_NAME}{suffix}").rename(f"{aside}{suffix}")
    (folder / f"{FILE_NAME}-shm").unlink(missing_ok=True)
    return aside


def salvage(path: Path, into: State) -> None:
    """Copy every record that can still be read."""
    for access in (
        "mode=ro",
        "immutable=1",
    ):  # The first needs a little room on the disk; the second skips the journal.
        with (
            contextlib.suppress(sqlite3.Error),
            contextlib.closing(sqlite3.connect(f"{path.absolute().as_uri()}?{access}", uri=True)) as old,
        ):
            old.execute("PRAGMA writable_schema = ON")  # Lets a file that is shorter than its header says be read.
            old.execute("SELECT count(*) FROM sqlite_master")
            with into.transaction():
                for table in TABLES:
                    for row in _readable_rows(old, table):
                        with contextlib.suppress(sqlite3.DatabaseError):
                            if table != "logs":
                                unpack(row[-1])
                            into.db.execute(f"INSERT INTO {table} VALUES ({', '.join('?' * len(row))})", row)
            return


def _readable_rows(db: sqlite3.Connection, table: str) -> Iterator[list[Any]]:
    position = skips = 0
    while skips < _MAX_SKIPS:
        try:
            for number, *row in db.execute(f"SELECT rowid, * FROM {table} WHERE rowid > ?", [position]):
                position = number
                yield row
            return
        except sqlite3.DatabaseError:
            skips += 1
            position += 1
