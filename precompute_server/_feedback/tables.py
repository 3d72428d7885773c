"""Find a table by its hash, among those that the ground has seen."""

import functools
import hashlib
import sqlite3
from contextlib import closing, suppress
from pathlib import Path

from edge_agent._table.file import from_bytes, load_bytes
from edge_agent._table.records import Table
from firmware_bridge._errors import InputError
from precompute_server._feedback.proposals import Proposals
from precompute_server._releases.archive import Archive


def find_table(folder: Path, digest: object, prior: bytes) -> tuple[Table, bool]:
    """The table, and whether it is that very one. If it is not to be had, `prior` stands in."""
    for data in (prior, load_bytes()):
        if hashlib.sha256(data).hexdigest() == digest:
            return _parsed(data), True
    found = stored_table(folder, digest)
    return _parsed(found or prior), bool(found)


def stored_table(folder: Path, digest: object) -> bytes | None:
    """One that was learnt or pushed, if it is still whole. A store that cannot be read counts as empty."""
    for store in (Proposals, Archive):
        with suppress(InputError, sqlite3.Error), closing(store(folder)) as opened:
            data = opened.table(str(digest))
            if data and hashlib.sha256(data).hexdigest() == digest:
                return data
    return None


@functools.lru_cache(maxsize=8)
def _parsed(data: bytes) -> Table:
    return from_bytes(data, "a stored table")
