"""Copy from the broker the tables that `push` left there, to be able to publish them again."""

import hashlib

from edge_agent._mqtt.connection import Connection, Received
from edge_agent._updates.wire import Manifest, chunk_data, chunk_topic

_WINDOW = 32


class Download:
    """One table. It takes only chunks whose hash was signed."""

    def __init__(self, manifest: Manifest, connection: Connection) -> None:
        self.fruitless_rounds = 0
        self._manifest, self._connection = manifest, connection
        self._chunks: dict[int, bytes] = {}
        self._asked: dict[str, int] = {}

    def ask(self) -> None:
        self.fruitless_rounds += 1
        missing = [number for number in range(len(self._manifest.chunks)) if number not in self._chunks]
        self._asked = {chunk_topic(self._manifest.table, number): number for number in missing[:_WINDOW]}
        for name in self._asked:
            self._connection.subscribe(name)

    def take(self, message: Received) -> bytes | None:
        """The table, once it is whole."""
        number = self._asked.get(message.topic)
        if number is None or not (chunk := chunk_data(message.payload, self._manifest.chunks[number])):
            return None
        self._chunks[number], self.fruitless_rounds = chunk, 0
        del self._asked[message.topic]
        self._connection.unsubscribe(message.topic)
        if len(self._chunks) < len(self._manifest.chunks):
            if not self._asked:
                self.ask()
            return None
        data = b"".join(chunk for _, chunk in sorted(self._chunks.items()))
        return data if hashlib.sha256(data).hexdigest() == self._manifest.table else None

    def close(self) -> None:
        for name in self._asked:
            self._connection.unsubscribe(name)
