"""Find a table by its hash, among those that the ground has seen."""

import functools
import hashlib
from contextlib import closing
from pathlib import Path

from edge_agent._table.file import from_bytes, load_bytes
from edge_agent._table.records import Table
from precompute_server._loop.proposals import Proposals
from precompute_server._updates.archive import Archive


def find_table(folder: Path, digest: object, prior: bytes) -> tuple[Table, bool]:
    """The table, and whether it is that very one. If it is not to be had, `prior` stands in."""
    for data in (prior, load_bytes()):
        if hashlib.sha256(data).hexdigest() == digest:
            return _parsed(data), True
    with closing(Proposals(folder)) as proposals, closing(Archive(folder / "updates.sqlite")) as archive:
        found = proposals.data(str(digest)) or archive.table(str(digest))
    return _parsed(found or prior), bool(found)


@functools.lru_cache(maxsize=8)
def _parsed(data: bytes) -> Table:
    return from_bytes(data, "a stored table")
