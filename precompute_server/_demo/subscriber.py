"""Listens to one vehicle's topics, and hands the payloads to the main thread."""

import contextlib
import threading
from collections import deque
from collections.abc import Iterator

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from edge_agent._messages import decode, topic
from edge_agent._mqtt.broker import parse_broker
from firmware_bridge._errors import InputError
from precompute_server._demo.lines import Payload

_PATIENCE_S = 10.0
_MAX_WAITING = 10_000


class Subscriber:
    def __init__(self, url: str, vehicle: str) -> None:
        address = parse_broker(url)
        self._prefix = topic(vehicle, "")
        self._waiting: deque[MQTTMessage] = deque(maxlen=_MAX_WAITING)
        self._answered = threading.Event()
        self._refusal: str | None = None
        self._client = Client(CallbackAPIVersion.VERSION2)
        self._client.on_connect = lambda _client, _data, _flags, reason, _properties: self._subscribe(reason)
        self._client.on_subscribe = lambda *_: self._answered.set()
        self._client.on_message = lambda _client, _data, message: self._waiting.append(message)
        if address.tls:
            self._client.tls_set()
        place, cure = f"broker {address.host}:{address.port}", "check it, or leave out --broker to use an embedded one"
        try:
            self._client.connect(address.host, address.port)
        except (OSError, UnicodeError) as error:
            raise InputError(f"{place}: cannot connect ({error}); {cure}") from error
        self._client.loop_start()
        if not self._answered.wait(_PATIENCE_S) or self._refusal:
            self.close()
            raise InputError(f"{place}: {self._refusal or 'no MQTT answer'}; {cure}")

    def take(self) -> Iterator[tuple[str, Payload]]:
        """The last part of the topic, and the payload, of each readable message that has arrived."""
        while self._waiting:
            message = self._waiting.popleft()
            try:
                payload = decode(bytes(message.payload))
            except ValueError:
                continue
            yield message.topic.removeprefix(self._prefix), payload

    def clear_retained(self) -> None:
        """Leave no trace of the vehicle on the broker, if it can still be reached."""
        with contextlib.suppress(RuntimeError):
            for leaf in ("health", "status"):
                self._client.publish(self._prefix + leaf, b"", qos=1, retain=True).wait_for_publish(2)

    def close(self) -> None:
        self._client.disconnect()
        with contextlib.suppress(AttributeError):  # paho trips if its thread ends during this call.
            self._client.loop_stop()

    def _subscribe(self, reason: ReasonCode) -> None:
        if reason.is_failure:
            self._refusal = f"connection refused ({reason})"
            self._answered.set()
        else:
            self._client.subscribe(self._prefix + "#", qos=1)
