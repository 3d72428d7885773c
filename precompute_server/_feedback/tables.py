"""Find a table by its hash, among those that the ground has seen."""

import functools
import hashlib
import sqlite3
from collections import Counter
from contextlib import closing, suppress
from pathlib import Path

from edge_agent._table.file import from_bytes, load_bytes
from edge_agent._table.records import Table
from firmware_bridge._errors import InputError
from precompute_server._feedback.proposals import Proposals
from precompute_server._fleet.reader import Vehicle
from precompute_server._releases.archive import Archive


def find_table(folder: Path, digest: object, prior: bytes) -> tuple[Table, bool]:
    """The table, and whether it is that very one. If it is not to be had, `prior` stands in."""
    found = table_bytes(folder, digest, prior, load_bytes())
    return _parsed(found or prior), bool(found)


def fleet_table(folder: Path, vehicles: list[Vehicle], prior: bytes) -> Table:
    """The one that most vehicles run."""
    digests = Counter(str(vehicle.health.get("table")) for vehicle in vehicles if vehicle.health)
    return find_table(folder, max(digests, key=digests.__getitem__, default=None), prior)[0]


def table_bytes(folder: Path, digest: object, *at_hand: bytes) -> bytes | None:
    """One of those at hand, or one that was learnt or pushed, if it is whole. An unreadable store counts as empty."""
    for known in at_hand:
        if hashlib.sha256(known).hexdigest() == digest:
            return known
    for store in (Proposals, Archive):
        with suppress(InputError, sqlite3.Error), closing(store(folder)) as opened:
            data = opened.table(str(digest))
            if data and hashlib.sha256(data).hexdigest() == digest:
                return data
    return None


@functools.lru_cache(maxsize=8)
def _parsed(data: bytes) -> Table:
    return from_bytes(data, "a stored table")
