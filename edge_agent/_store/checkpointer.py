"""Keep a pipeline's state on disk, writing as seldom as is safe. Every method raises what `State` raises."""

import secrets
import time

from edge_agent._config import Config
from edge_agent._pipeline.pipeline import Pipeline
from edge_agent._prognostics.history import Entry
from edge_agent._prognostics.wear import WearState
from edge_agent._schema.messages import Backlog, Health, Report
from edge_agent._store.outbox import Outbox
from edge_agent._store.state import State
from edge_agent._table.records import Table

CHECKPOINT_S = 8.0  # With a tick of one second, a power cut then loses less than 10 s of wear.
_MAX_UNSAVED_ENTRIES = 2000
_SLICE_S = 0.015
_SLICE_ENTRIES = 8


class Checkpointer:
    def __init__(self, state: State, table: Table, config: Config, live: bool) -> None:
        self.state = state
        memory = state.memory()
        if live or state.folder:
            memory.origin = secrets.token_hex(5)
        memory.history = memory.history or memory.origin
        self.outbox = Outbox(state.db, config.outbox_bytes)
        self.pipeline = Pipeline(state.wear(table, memory.motor_count, memory.skipped_motors), memory, config, live)
        self._history: list[Entry] = []
        self._saved_t = 0.0
        self._urgent = self._wear_due = False
        self._next: tuple[WearState, int] | None = None
        if memory.flight:
            self.pipeline.recover(state.last_segments(memory.flight["segments"]))

    def collect(self) -> list[Report]:
        """The pipeline's new messages. Events and flights also go to the outbox, to be saved before they are sent."""
        messages, history = self.pipeline.drain()
        self._history += history
        del self._history[:-_MAX_UNSAVED_ENTRIES]
        for message in messages:
            if not isinstance(message, Health):
                self._urgent = True
                self._wear_due |= message.topic == "flight"
                if self.state.folder or self.pipeline.live:
                    self.outbox.add(message)
        self.pipeline.memory.dropped += self.outbox.dropped
        self.outbox.dropped = 0
        return messages

    def outbox_counts(self) -> Backlog:
        return Backlog(len(self.outbox), self.pipeline.memory.dropped)

    @property
    def is_due(self) -> bool:
        waiting = self.pipeline.memory.flight or self.outbox.has_changes
        return self._urgent or (bool(waiting) and self.pipeline.clock.t - self._saved_t >= CHECKPOINT_S)

    def drain(self) -> list[Report]:
        messages = self.collect()
        if self.is_due:
            self.save()
        return messages

    def save(self) -> None:
        """All or nothing."""
        self._saved_t, self._urgent = self.pipeline.clock.t, True
        with self.state.transaction():
            wear = self.pipeline.wear if self._wear_due else None
            self.state.write(self.pipeline.remember(), self._history, wear)
            self.outbox.write()
        self.outbox.committed()
        self._history, self._urgent, self._wear_due = [], False, False

    def save_everything(self) -> None:
        self._wear_due = True
        self.save()

    def move_to(self, state: State) -> None:
        self.state, self._next = state, None
        self._urgent = self._wear_due = True
        self.outbox.move_to(state.db)

    def adopt(self, table: Table) -> bool:
        """Re-evaluate a slice of history under another table, between flights. True once the pipeline has switched."""
        if self.pipeline.phase.armed:
            return False
        motors = self.pipeline.memory.motor_count, self.pipeline.memory.skipped_motors
        if (
            not self._next
            or (bank := self._next[0].bank).table.digest != table.digest
            or (bank.motor_count, bank.skipped_motors) != motors
        ):
            self._next = (WearState(table, *motors), 0)
        wear, through = self._next
        deadline = time.monotonic() + _SLICE_S
        while entries := list(self.state.history(through, _SLICE_ENTRIES)):
            for _, entry in entries:
                wear.apply(entry)
            through = entries[-1][0]
            self._next = (wear, through)
            if time.monotonic() > deadline:
                return False
        for entry in self._history + self.pipeline.tracker.history:
            wear.apply(entry)
        self.pipeline.switch(wear)
        self._next, self._wear_due = None, True
        return True
