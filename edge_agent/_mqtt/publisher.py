"""Publish one vehicle's messages."""

import contextlib

import paho.mqtt.client as mqtt
from paho.mqtt.enums import CallbackAPIVersion

from edge_agent._messages import Message, encode, topic
from edge_agent._mqtt.broker import Broker
from edge_agent._version import VERSION


class Publisher:
    def __init__(self, broker: Broker, vehicle: str, table: str, as_json: bool) -> None:
        self._vehicle, self._table, self._as_json = vehicle, table, as_json
        self._client = mqtt.Client(CallbackAPIVersion.VERSION2, f"rotorwatch-{vehicle}")
        self._client.max_queued_messages_set(1000)
        self._client.reconnect_delay_set(1, 10)
        self._client.will_set(topic(vehicle, "status"), self._status(False), qos=1, retain=True)
        self._client.on_connect = self._connected
        if broker.tls:
            self._client.tls_set()
        self._client.connect_async(broker.host, broker.port, keepalive=10)
        self._client.loop_start()

    def publish(self, message: Message) -> None:
        health = message.topic == "health"
        raw = encode(message.payload, self._as_json)
        self._client.publish(topic(self._vehicle, message.topic), raw, qos=0 if health else 1, retain=health)

    def close(self) -> None:
        with contextlib.suppress(RuntimeError, ValueError):
            self._announce(False).wait_for_publish(2)
        self._client.disconnect()
        with contextlib.suppress(AttributeError):  # paho trips if its thread ends during this call.
            self._client.loop_stop()

    def _connected(self, *_: object) -> None:
        self._announce(True)

    def _announce(self, online: bool) -> mqtt.MQTTMessageInfo:
        return self._client.publish(topic(self._vehicle, "status"), self._status(online), qos=1, retain=True)

    def _status(self, online: bool) -> bytes:
        return encode({"online": online, "version": VERSION, "table": self._table}, self._as_json)
