"""One table on its way. Chunks go straight into a file; their signed hashes tell which are there after a restart."""

import hashlib
from collections import Counter
from pathlib import Path

from edge_agent._mqtt.connection import Connection, Received
from edge_agent._updates.wire import CHUNK_BYTES, Manifest, chunk_data, chunk_topic, split

_WINDOW = 4
"""Chunks asked for at once: 64 KiB, so that events never queue for long behind a table on a slow radio."""
_PATIENCE_S = (3.0, 60.0)
_TRIES_BEFORE_COMPLAINT = 2


class Download:
    """Its methods raise OSError when the disk does; the chunk is then asked for again."""

    def __init__(self, manifest: Manifest, folder: Path, connection: Connection) -> None:
        self.path = folder / f"{manifest.table}.part"
        self._manifest, self._connection = manifest, connection
        self.path.touch()
        present = [hashlib.sha256(chunk).digest() for chunk in split(self.data())]
        self.missing = [n for n, expected in enumerate(manifest.chunks) if present[n : n + 1] != [expected]]
        self._asked: dict[str, int] = {}
        self._bad: Counter[int] = Counter()
        self._heard_at = 0.0
        self._patience_s = _PATIENCE_S[0]

    @property
    def tampered(self) -> bool:
        """The broker's own copy of a chunk keeps coming wrong."""
        return any(count >= _TRIES_BEFORE_COMPLAINT for count in self._bad.values())

    def data(self) -> bytes:
        with self.path.open("rb") as file:
            return file.read(self._manifest.size)

    def take(self, message: Received, now: float) -> None:
        number = self._asked.get(message.topic)
        if number is None or not message.payload:
            return
        data = chunk_data(message.payload, self._manifest.chunks[number])
        if data is None:
            self._bad[number] += message.retained
            return
        # No sync: a chunk lost in a power cut fails its hash and is fetched again.
        self.path.touch()
        with self.path.open("r+b") as file:
            file.seek(number * CHUNK_BYTES)
            file.write(data)
        self.missing.remove(number)
        del self._asked[message.topic], self._bad[number]
        self._connection.unsubscribe(message.topic)
        self._heard_at, self._patience_s = now, _PATIENCE_S[0]

    def ask(self, now: float) -> None:
        if not self._asked:
            self._heard_at = now
        silent = now - self._heard_at > self._patience_s
        if silent:
            self._heard_at, self._patience_s = now, min(self._patience_s * 2, _PATIENCE_S[1])
        for number in self.missing[:_WINDOW]:
            topic = chunk_topic(self._manifest.table, number)
            if silent or topic not in self._asked:
                self._asked[topic] = number
                self._connection.subscribe(topic)

    def close(self) -> None:
        for topic in self._asked:
            self._connection.unsubscribe(topic)
        self._asked.clear()
