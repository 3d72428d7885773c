"""Keep a monitor's state on disk, writing as seldom as is safe. Every method raises what `State` raises."""

import secrets
import time

from edge_agent._config import Config
from edge_agent._messages import Message
from edge_agent._monitor.monitor import Monitor
from edge_agent._store.outbox import Outbox
from edge_agent._store.state import State
from edge_agent._table.records import Table
from edge_agent._wear.history import Entry
from edge_agent._wear.ledger import Ledger

CHECKPOINT_S = 8.0  # With a tick of one second, a power cut then loses less than 10 s of wear.
_MAX_UNSAVED_ENTRIES = 2000
_SLICE_S = 0.015
_SLICE_ENTRIES = 8


class Keeper:
    def __init__(self, state: State, table: Table, config: Config, live: bool) -> None:
        self.state = state
        memory = state.memory()
        if live or state.folder:
            memory.origin = secrets.token_hex(5)
        memory.history = memory.history or memory.origin
        self.outbox = Outbox(state.db, config.outbox_bytes)
        self.monitor = Monitor(state.ledger(table, memory.motor_count), memory, config, live)
        self._history: list[Entry] = []
        self._saved_t = 0.0
        self._urgent = self._ledger_due = False
        self._next: tuple[Ledger, int] | None = None
        if memory.flight:
            self.monitor.recover(state.last_segments(memory.flight["segments"]))

    def collect(self) -> list[Message]:
        """The monitor's new messages. Events and flights also go to the outbox, to be saved before they are sent."""
        messages, history = self.monitor.drain()
        self._history += history
        del self._history[:-_MAX_UNSAVED_ENTRIES]
        for message in messages:
            if message.topic != "health":
                self._urgent = True
                self._ledger_due |= message.topic == "flight"
                if self.state.folder or self.monitor.live:
                    self.outbox.add(message)
        self.monitor.memory.dropped += self.outbox.dropped
        self.outbox.dropped = 0
        return messages

    def outbox_counts(self) -> dict[str, int]:
        return {"waiting": len(self.outbox), "dropped": self.monitor.memory.dropped}

    @property
    def is_due(self) -> bool:
        waiting = self.monitor.memory.flight or self.outbox.has_changes
        return self._urgent or (bool(waiting) and self.monitor.t - self._saved_t >= CHECKPOINT_S)

    def drain(self) -> list[Message]:
        messages = self.collect()
        if self.is_due:
            self.save()
        return messages

    def save(self) -> None:
        """All or nothing."""
        self._saved_t, self._urgent = self.monitor.t, True
        with self.state.transaction():
            ledger = self.monitor.ledger if self._ledger_due else None
            self.state.write(self.monitor.remember(), self._history, ledger)
            self.outbox.write()
        self.outbox.committed()
        self._history, self._urgent, self._ledger_due = [], False, False

    def save_everything(self) -> None:
        self._ledger_due = True
        self.save()

    def move_to(self, state: State) -> None:
        self.state, self._next = state, None
        self._urgent = self._ledger_due = True
        self.outbox.move_to(state.db)

    def adopt(self, table: Table) -> bool:
        """Re-evaluate a slice of history under another table, between flights. True once the monitor has switched."""
        if self.monitor.phase.armed:
            return False
        motor_count = self.monitor.memory.motor_count
        if not self._next or (self._next[0].bank.table.digest, self._next[0].bank.motor_count) != (
            table.digest,
            motor_count,
        ):
            self._next = (Ledger(table, motor_count), 0)
        ledger, through = self._next
        deadline = time.monotonic() + _SLICE_S
        while entries := list(self.state.history(through, _SLICE_ENTRIES)):
            for _, entry in entries:
                ledger.apply(entry)
            through = entries[-1][0]
            self._next = (ledger, through)
            if time.monotonic() > deadline:
                return False
        for entry in self._history + self.monitor.undrained_history:
            ledger.apply(entry)
        self.monitor.switch(ledger)
        self._next, self._ledger_due = None, True
        return True
