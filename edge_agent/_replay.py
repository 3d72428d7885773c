"""Add flight logs to a vehicle's state, each one wholly or not at all, and only once."""

import hashlib
import logging
import re
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, contextmanager, nullcontext
from functools import partial
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from edge_agent._config import Config
from edge_agent._schema.messages import Report
from edge_agent._store.checkpointer import Checkpointer
from edge_agent._store.lock import locked
from edge_agent._store.opening import open_checkpointer, plain_errors
from edge_agent._store.state import State
from edge_agent._table.records import Table
from firmware_bridge._errors import InputError
from firmware_bridge._intake import printable
from firmware_bridge._logs import read_log

Start = Callable[[], Checkpointer]
_BATCH = 2000
_log = logging.getLogger(__name__)


class LogFile(NamedTuple):
    path: Path
    named: bool
    """The user named this very file. A folder may hold other things beside logs."""


def find_logs(paths: Sequence[Path], config: Config) -> list[LogFile]:
    """Files in the order given; a folder's files in the order of their names, with 9 before 10."""
    logs = []
    for path in paths:
        if path.is_dir():
            found = [file for file in path.rglob("*") if file.is_file() and not file.name.startswith(".")]
            logs += [LogFile(file, False) for file in sorted(found, key=_natural_order)]
        else:
            read_log(path, config.bridge)  # A wrong name fails before anything is imported.
            logs.append(LogFile(path, True))
    return logs


@contextmanager
def opened_state(folder: Path | None, table: Table, explicit: bool, config: Config) -> Iterator[tuple[State, Start]]:
    """For `import_logs`. With no folder, nothing is kept. `explicit` says that the user named the table."""
    with locked(folder) if folder else nullcontext(), plain_errors(folder), closing(State(folder)) as state:
        yield state, partial(open_checkpointer, state, folder, table, explicit, config, live=False)


def import_logs(
    logs: Sequence[LogFile], state: State, start: Start, config: Config
) -> Iterator[tuple[Path, Report | bool]]:
    """Each log's messages and, once it is stored, whether it was new. Raises InputError if there was no log at all."""
    found = False
    for path, named in logs:
        try:
            new = yield from _import(path, state, start, config)
        except InputError as error:
            if named:
                raise
            _log.warning("skipped %s", printable(str(error), 600))
            continue
        found = True
        yield path, new
    if not found:
        raise InputError("no flight log was found; give .tlog, .bin, .ulg or CSV files, or a folder of them")


def _import(path: Path, state: State, start: Start, config: Config) -> Generator[tuple[Path, Report], None, bool]:
    samples = read_log(path, config.bridge)
    with path.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    with state.transaction():
        if not state.note_log(digest):
            return False
        checkpointer = start()
        checkpointer.pipeline.memory.origin = digest[:10]
        more = True
        while more:
            batch = list(islice(samples, _BATCH))
            checkpointer.pipeline.feed(batch)
            if not (more := len(batch) == _BATCH):
                checkpointer.pipeline.finish("log_ended")
            for message in checkpointer.drain():
                yield path, message
        checkpointer.save_everything()
    return True


def _natural_order(path: Path) -> list[str]:
    return [re.sub(r"\d+", lambda digits: digits[0].zfill(20), part) for part in path.parts]
