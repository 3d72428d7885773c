"""A damaged side store must not keep the server from taking the fleet's events."""

import itertools
import logging
import sqlite3
from contextlib import closing
from pathlib import Path

from edge_agent._store.rescue import is_damage
from precompute_server._fleet.schema import BENCH, LEARNING, UPDATES

_LOSSES = {
    LEARNING: "approvals are forgotten, and vehicles on a learnt table get the next one only by `push`",
    UPDATES: "push again what was waiting",
    BENCH: "bench results are forgotten",
}
_log = logging.getLogger(__name__)


def set_aside_damaged(folder: Path) -> None:
    """Only while holding the folder's lock. Never `fleet.sqlite`: vehicles have forgotten what it holds."""
    for name, loss in _LOSSES.items():
        path = folder / name
        if path.is_file() and _is_damaged(path):
            aside = next(p for n in itertools.count(1) if not (p := folder / f"damaged-{n}-{name}").exists())
            path.rename(aside)
            _log.warning("%s: was damaged, and is kept as %s; %s", path, aside.name, loss)


def _is_damaged(path: Path) -> bool:
    try:
        with closing(sqlite3.connect(path)) as db:
            return bool(db.execute("PRAGMA quick_check(1)").fetchone()[0] != "ok")
    except sqlite3.Error as error:
        return is_damage(error)
