"""Events and flight summaries that have not been acknowledged yet.

The index lives in memory and the bodies on disk. An item that could not be written stays in memory, and is still sent.
"""

import math
import sqlite3
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from edge_agent._schema.messages import Event, Flight
from edge_agent._store.state import pack, unpack

MAX_ITEMS = 20_000
MAX_UNSAVED_BYTES = 2 << 20
CRITICAL, IMPORTANT, FLIGHT, ROUTINE = RANKS = range(4)
"""The order of sending. Dropping goes the other way."""


@dataclass(slots=True)
class Item:
    number: int
    id: str
    topic: str
    rank: int
    size: int
    published_s: float | None = None
    """When the broker took it, on the sender's clock."""


def _rank(message: Event | Flight) -> int:
    if isinstance(message, Flight):
        return FLIGHT
    if message.severity == "critical" and not message.replayed:
        return CRITICAL
    return IMPORTANT if message.severity != "info" or message.notice else ROUTINE


class Outbox:
    def __init__(self, db: sqlite3.Connection, max_bytes: int) -> None:
        self.dropped = 0
        """Since the owner last reset it."""
        self._db = db
        self._max_bytes = max_bytes
        self._items: dict[str, Item] = {}
        self._fresh: list[dict[str, Item]] = [{} for _ in RANKS]
        self._published: list[dict[str, Item]] = [{} for _ in RANKS]
        self._unsaved: dict[str, bytes] = {}
        self._changed: dict[int, Item | None] = {}
        self._bytes = self._unsaved_bytes = self._last_number = 0
        for *columns, published in db.execute("SELECT number, id, topic, rank, size, published FROM outbox"):
            self._index(Item(*columns, -math.inf if published else None))  # type: ignore[call-arg]

    def __len__(self) -> int:
        return len(self._items)

    def __contains__(self, identity: str) -> bool:
        return identity in self._items

    @property
    def has_changes(self) -> bool:
        return bool(self._changed or self._unsaved)

    def add(self, message: Event | Flight) -> None:
        body = pack(message.to_dict())
        item = Item(self._last_number + 1, message.id, message.topic, _rank(message), len(body))
        self._index(item)
        self._unsaved[item.id] = body
        self._unsaved_bytes += item.size
        while self._bytes > self._max_bytes or len(self._items) > MAX_ITEMS:
            # What the broker has taken has at least reached the subscribers.
            queues = (queue for rank in reversed(RANKS) for queue in (self._published[rank], self._fresh[rank]))
            self._drop(next(iter(next(queue for queue in queues if queue))))

    def shed_unsaved(self) -> None:
        """After a failed write: memory is no place for a long backlog."""
        while self._unsaved_bytes > MAX_UNSAVED_BYTES:
            self._drop(max(self._unsaved, key=lambda identity: self._items[identity].rank))

    def fresh(self) -> Iterator[Item]:
        """What the broker has not taken yet, most urgent first."""
        return (item for queue in self._fresh for item in queue.values())

    def published(self) -> Iterator[Item]:
        return (item for queue in self._published for item in queue.values())

    def payload(self, item: Item) -> dict[str, Any] | None:
        """None if its record was lost to damage."""
        body = self._unsaved.get(item.id)
        if body is None:
            row = self._db.execute("SELECT body FROM outbox WHERE number = ?", [item.number]).fetchone()
            body = row and row[0]
        return dict(unpack(body)) if body else None

    def mark_published(self, identity: str, now_s: float) -> None:
        if (item := self._items.get(identity)) and self._fresh[item.rank].pop(identity, None):
            item.published_s = now_s
            self._published[item.rank][identity] = self._changed[item.number] = item

    def remove(self, identities: Iterable[str]) -> None:
        for identity in identities:
            if item := self._items.pop(identity, None):
                self._fresh[item.rank].pop(identity, None)
                self._published[item.rank].pop(identity, None)
                self._bytes -= item.size
                if self._unsaved.pop(identity, None):
                    self._unsaved_bytes -= item.size
                    self._changed.pop(item.number, None)
                else:
                    self._changed[item.number] = None

    def write(self) -> None:
        """Within a transaction; call `committed` afterwards."""
        for identity, body in self._unsaved.items():
            item = self._items[identity]
            columns = [item.number, item.id, item.topic, item.rank, item.size, item.published_s is not None, body]
            self._db.execute("INSERT INTO outbox VALUES (?, ?, ?, ?, ?, ?, ?)", columns)
        for number, kept in self._changed.items():
            verb = "UPDATE outbox SET published = 1" if kept else "DELETE FROM outbox"
            self._db.execute(f"{verb} WHERE number = ?", [number])

    def committed(self) -> None:
        self._unsaved, self._changed, self._unsaved_bytes = {}, {}, 0

    def move_to(self, db: sqlite3.Connection) -> None:
        """To a new file that holds what could be salvaged of the old one."""
        self._db = db
        kept = {number for (number,) in db.execute("SELECT number FROM outbox")}
        for item in list(self._items.values()):
            if item.id not in self._unsaved and item.number not in kept:
                self._drop(item.id)

    def _index(self, item: Item) -> None:
        self._items[item.id] = item
        (self._fresh if item.published_s is None else self._published)[item.rank][item.id] = item
        self._bytes += item.size
        self._last_number = max(self._last_number, item.number)

    def _drop(self, identity: str) -> None:
        self.remove([identity])
        self.dropped += 1
