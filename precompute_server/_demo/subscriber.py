"""Listens to one vehicle's topics."""

from collections.abc import Iterable, Iterator

from edge_agent._messages import topic
from edge_agent._mqtt.broker import parse_broker
from edge_agent._mqtt.connection import Connection, Received
from firmware_bridge._errors import InputError
from precompute_server._fleet.checks import LEAVES, Payload, checked, unpack


class Subscriber:
    def __init__(self, url: str, vehicle: str) -> None:
        self._prefix = topic(vehicle, "")
        self._connection = Connection(parse_broker(url), [self._prefix + leaf for leaf in LEAVES])
        try:
            self._connection.require()
        except InputError:
            self.close()
            raise

    def take(self) -> Iterator[tuple[str, Payload]]:
        """The last part of the topic, and the payload, of each valid message that has arrived."""
        for happening in self._connection.take():
            if isinstance(happening, Received):
                try:
                    for item in unpack(happening.topic.removeprefix(self._prefix), happening.payload):
                        yield item.leaf, checked(item)
                except ValueError:
                    continue

    def clear_retained(self, others: Iterable[str]) -> None:
        """Leave no trace of the vehicle on the broker, if it can still be reached."""
        for name in [*(self._prefix + leaf for leaf in ("health", "status", "in/manifest")), *others]:
            self._connection.publish(name, b"", retain=True)
        self._connection.flush(2)

    def close(self) -> None:
        self._connection.close()
