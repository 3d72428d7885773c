"""Open one of our SQLite files: check whose it is, refuse a newer format, and migrate an older one."""

import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from firmware_bridge._errors import InputError


@contextmanager
def atomic(db: sqlite3.Connection) -> Iterator[None]:
    """All or nothing. Inside another such block, nothing is committed until that one ends."""
    outermost = not db.in_transaction
    db.execute("SAVEPOINT atomic")
    try:
        yield
        db.execute("RELEASE atomic")
    except BaseException:
        if outermost:
            db.rollback()
        elif db.in_transaction:  # A full disk may have ended the whole transaction.
            db.execute("ROLLBACK TO atomic")
            db.execute("RELEASE atomic")
        raise


def migrate(db: sqlite3.Connection, path: Path | str, mark: bytes, steps: Sequence[Sequence[str]]) -> None:
    """`steps[n]` holds the statements that turn format n into n + 1; each step happens wholly or not at all.

    `mark` is four bytes that tell our kinds of file apart. Raises InputError, or sqlite3.Error for a damaged file.
    """
    version, owner = (db.execute(f"PRAGMA {name}").fetchone()[0] for name in ("user_version", "application_id"))
    if owner != int.from_bytes(mark) and (owner or db.execute("SELECT 1 FROM sqlite_master").fetchone()):
        raise InputError(f"{path}: belongs to another program; give Rotorwatch a folder of its own")
    if version > len(steps):
        raise InputError(f"{path}: has format {version}, and this release reads up to {len(steps)}; upgrade Rotorwatch")
    for number, statements in enumerate(steps[version:], version + 1):
        with atomic(db):
            for statement in statements:
                db.execute(statement)
            db.execute(f"PRAGMA application_id = {int.from_bytes(mark)}")
            db.execute(f"PRAGMA user_version = {number}")
