"""Listens to the topics of the demo's vehicles."""

from collections.abc import Iterable, Iterator, Sequence

from edge_agent._mqtt.broker import parse_broker
from edge_agent._mqtt.connection import Connection, Received
from edge_agent._schema.codec import topic
from firmware_bridge._errors import InputError
from precompute_server._fleet.validation import LEAVES, Payload, checked, unpack


class Subscriber:
    def __init__(self, url: str, vehicles: Sequence[str]) -> None:
        self._vehicles = vehicles
        self._topics = {topic(vehicle, leaf): (vehicle, leaf) for vehicle in vehicles for leaf in LEAVES}
        self._connection = Connection(parse_broker(url), list(self._topics))
        try:
            self._connection.require()
        except InputError:
            self.close()
            raise

    def take(self) -> Iterator[tuple[str, str, Payload]]:
        """The vehicle, the last part of the topic, and the payload, of each valid message that has arrived."""
        for happening in self._connection.take():
            if isinstance(happening, Received) and happening.topic in self._topics:
                vehicle, leaf = self._topics[happening.topic]
                try:
                    for item in unpack(leaf, happening.payload):
                        yield vehicle, item.leaf, checked(item)
                except ValueError:
                    continue

    def clear_retained(self, others: Iterable[str]) -> None:
        """Leave no trace of the vehicles on the broker, if it can still be reached."""
        own = [topic(vehicle, leaf) for vehicle in self._vehicles for leaf in ("health", "status", "in/manifest")]
        for name in [*own, *others]:
            self._connection.publish(name, b"", retain=True)
        self._connection.flush(2)

    def close(self) -> None:
        self._connection.close()
