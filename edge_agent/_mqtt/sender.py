"""Get the outbox to its readers.

Each item is published once on its own topic, for any subscriber. It stays in the outbox until the ground server has
stored it. What the server missed goes again on `backlog`, and only when the server has just shown that it listens.
"""

from itertools import islice
from typing import Protocol

from edge_agent._schema.codec import encode, topic
from edge_agent._store.outbox import CRITICAL, Item, Outbox

_WINDOW = 40
_CRITICAL_WINDOW = 80  # A new critical event never waits for the backlog to move.
_ACK_PATIENCE_S = 3.0
_BATCH_PATIENCE_S = 10.0
_BATCH_ITEMS = 200
_BATCH_BYTES = 50_000  # Compressed.
_LARGE_BYTES = 4096
_LONGEST_PAUSE_S = 600.0


class Publisher(Protocol):
    def publish(self, topic: str, payload: bytes) -> int | None: ...


class OutboxSender:
    def __init__(
        self, outbox: Outbox, publisher: Publisher, vehicle: str, as_json: bool, broker_suffices: bool
    ) -> None:
        self._outbox, self._publisher, self._vehicle = outbox, publisher, vehicle
        self._as_json, self._broker_suffices = as_json, broker_suffices
        self._in_flight: dict[int, list[Item]] = {}
        self._batch: tuple[float, set[str]] | None = None
        self._ground_listens = False
        self._pauses: dict[str, tuple[float, float]] = {}

    @property
    def idle(self) -> bool:
        return not self._in_flight and next(self._outbox.fresh(), None) is None

    def reconnected(self, now_s: float) -> None:
        """A broker drops a client that sends too much at once. A large item therefore waits, and lets the rest past."""
        self._pauses = {identity: pause for identity, pause in self._pauses.items() if identity in self._outbox}
        for item in (item for items in self._in_flight.values() for item in items if item.size > _LARGE_BYTES):
            pause_s = min(2 * self._pauses.get(item.id, (0.5, 0.0))[0], _LONGEST_PAUSE_S)
            self._pauses[item.id] = (pause_s, now_s + pause_s)
        self._in_flight, self._batch = {}, None

    def delivered(self, ticket: int, now_s: float) -> None:
        for item in self._in_flight.pop(ticket, ()):
            if self._broker_suffices:
                self._outbox.remove([item.id])
            else:
                self._outbox.mark_published(item.id, now_s)

    def acknowledged(self, identities: list[str]) -> None:
        self._outbox.remove(identities)
        self._ground_listens = True
        if self._batch and not self._batch[1].isdisjoint(identities):
            self._batch = None

    def send(self, now_s: float) -> None:
        if self._broker_suffices:  # Left from before the setting was changed.
            self._outbox.remove([item.id for item in self._outbox.published()])
        sending = {item.id for items in self._in_flight.values() for item in items}
        waiting = (item for item in self._outbox.fresh() if item.id not in sending and self._may_go(item, now_s))
        for item in list(islice(waiting, _CRITICAL_WINDOW)):
            if len(self._in_flight) >= (_CRITICAL_WINDOW if item.rank == CRITICAL else _WINDOW):
                break
            payload = self._outbox.payload(item)
            if payload and not self._publish(item.topic, encode(payload, self._as_json), [item]):
                return
        if self._ground_listens and (not self._batch or now_s - self._batch[0] > _BATCH_PATIENCE_S):
            self._send_backlog(now_s)
        self._ground_listens = False

    def _send_backlog(self, now_s: float) -> None:
        batch: list[Item] = []
        size = 0
        for item in self._outbox.published():
            if now_s - (item.published_s or 0) > _ACK_PATIENCE_S and self._may_go(item, now_s):
                size += item.size
                if batch and (size > _BATCH_BYTES or len(batch) == _BATCH_ITEMS):
                    break
                batch.append(item)
        items = [[item.topic, payload] for item in batch if (payload := self._outbox.payload(item))]
        if items and self._publish("backlog", encode({"items": items}), batch):
            self._batch = (now_s, {item.id for item in batch})

    def _may_go(self, item: Item, now_s: float) -> bool:
        return item.id not in self._pauses or now_s >= self._pauses[item.id][1]

    def _publish(self, leaf: str, raw: bytes, items: list[Item]) -> bool:
        ticket = self._publisher.publish(topic(self._vehicle, leaf), raw)
        if ticket is not None:
            self._in_flight[ticket] = items
        return ticket is not None
