"""Keep the daemon monitoring whatever happens to its disk."""

import logging
import math
import sqlite3
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from edge_agent._detectors.core.findings import Alarm
from edge_agent._store.checkpointer import Checkpointer
from edge_agent._store.rescue import is_damage, salvage, set_aside
from edge_agent._store.state import FILE_NAME, State

_RETRY_S = 5.0
_log = logging.getLogger(__name__)


class StorageGuard:
    def __init__(self, folder: Path, start: Callable[[State], Checkpointer]) -> None:
        self._folder = folder
        self._failed_s = -math.inf
        try:
            self.checkpointer = _started(State(folder), start)
        except sqlite3.Error as error:
            state, aside = self._replacement(error)
            self.checkpointer = start(state)
            self._tell(error, aside)

    def save_if_due(self) -> None:
        if self.checkpointer.is_due and time.monotonic() - self._failed_s > _RETRY_S:
            with self.watching():
                self.checkpointer.save()
                if self.checkpointer.state.folder:
                    self.checkpointer.pipeline.alarms.clear(
                        "storage", "agent", "The agent's state is being saved again."
                    )

    @contextmanager
    def watching(self) -> Iterator[None]:
        """A failure of the state file inside this block is dealt with, and goes no further."""
        try:
            yield
        except sqlite3.Error as error:
            aside = None
            if is_damage(error) and self.checkpointer.state.folder:
                with suppress(sqlite3.Error):
                    self.checkpointer.state.close()
                state, aside = self._replacement(error)
                self.checkpointer.move_to(state)
            else:
                self._failed_s = time.monotonic()
                self.checkpointer.outbox.shed_unsaved()
            self._tell(error, aside)

    def _replacement(self, error: sqlite3.Error) -> tuple[State, Path | None]:
        """A new file if the old one is damaged; failing that, a copy in memory."""
        source, aside, state = self._folder / FILE_NAME, None, None
        if is_damage(error):
            with suppress(OSError, sqlite3.Error):
                source = aside = set_aside(self._folder)
                state = State(self._folder)
        state = state or State(None)
        salvage(source, state)
        return state, aside

    def _tell(self, error: sqlite3.Error, aside: Path | None) -> None:
        pipeline = self.checkpointer.pipeline
        if aside:
            message = (
                f"The agent's state was damaged, and is kept as {aside.name}. "
                "All that could be read was saved, but wear may now be understated."
            )
            _log.warning("%s", message)
            pipeline.notice("state_damaged", "agent", "warning", message, {"error": str(error), "kept_as": aside.name})
        if not aside or not self.checkpointer.state.folder:
            cure = "free some space" if self.checkpointer.state.folder else "repair the disk, then restart the agent"
            message = f"The agent cannot save its state ({error}), so a restart would lose wear and events; {cure}."
            pipeline.alarms.raise_(Alarm("storage", "agent", "warning", message, {"error": str(error)}))


def _started(state: State, start: Callable[[State], Checkpointer]) -> Checkpointer:
    try:
        return start(state)
    except BaseException:
        state.close()
        raise
