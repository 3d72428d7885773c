"""Keep a monitor's state on disk, writing as seldom as is safe."""

from edge_agent._config import Config
from edge_agent._messages import Message
from edge_agent._monitor.monitor import Monitor
from edge_agent._store.state import State
from edge_agent._table.records import Table
from edge_agent._wear.signals import Segment

_CHECKPOINT_S = 8.0  # With a tick of one second, a power cut then loses less than 10 s of wear.


class Keeper:
    def __init__(self, state: State, table: Table, config: Config, live: bool) -> None:
        self._state = state
        self._history: list[tuple[str, Segment]] = []
        self._saved_t = 0.0
        memory = state.memory()
        self.monitor = Monitor(state.ledger(table, memory.motor_count), memory, config, live)
        if memory.flight:
            self.monitor.recover(state.segments_of(memory.flight["id"]))

    def drain(self) -> list[Message]:
        """The monitor's new messages, after what they report is safely stored."""
        messages, history = self.monitor.drain()
        self._history += history
        topics = {message.topic for message in messages}
        if topics - {"health"} or (self.monitor.memory.flight and self.monitor.t - self._saved_t >= _CHECKPOINT_S):
            self.save(with_ledger="flight" in topics)
        return messages

    def save(self, with_ledger: bool = True) -> None:
        self._state.save(self.monitor.remember(), self._history, self.monitor.ledger if with_ledger else None)
        self._history, self._saved_t = [], self.monitor.t
