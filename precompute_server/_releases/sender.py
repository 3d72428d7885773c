"""Deliver signed messages from the command line, with no server and no state."""

import argparse
import json
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from edge_agent._cli.options import add_json
from edge_agent._mqtt.broker import add_broker, broker_from
from edge_agent._mqtt.connection import Connection, Received
from edge_agent._schema.codec import checked_vehicle, topic
from edge_agent._updates.signing import public_key
from edge_agent._updates.wire import Manifest, Order, RefusalError, fingerprint, read_manifest, verified
from firmware_bridge._errors import InputError, RotorwatchError
from firmware_bridge._intake.text import open_text
from precompute_server._releases.manifests import Outcome, lenient, next_number, outcomes_in, sign

_QUIET_S = 0.5
"""MQTT does not say when the retained messages are over, so this much silence stands for it."""
_ANSWER_S = 10.0
_BATCH = 32
_WATCHED = ("status", "health", "in/manifest", "event")


def add_delivery(parser: argparse.ArgumentParser, required: bool = True) -> None:
    parser.add_argument("--vehicle", action="append", default=[], metavar="ID", help="repeat it, or separate by commas")
    parser.add_argument("--group", type=Path, metavar="FILE", help="vehicle ids, one to a line")
    parser.add_argument("--wait", type=int, default=15, metavar="SECONDS", help="for an answer; default: %(default)s")
    add_broker(parser, required)
    add_json(parser)


def chosen_vehicles(arguments: argparse.Namespace) -> list[str]:
    names = [checked_vehicle(name.strip()) for listed in arguments.vehicle for name in listed.split(",")]
    if arguments.group:
        with open_text(arguments.group, 1 << 20) as file:
            for number, line in enumerate(file, 1):
                try:
                    names += map(checked_vehicle, line.partition("#")[0].replace(",", " ").split())
                except InputError as error:
                    problem = str(error).removeprefix("--vehicle ")
                    raise InputError(f"{arguments.group}: line {number}: {problem}") from None
    if not names:
        raise InputError("no vehicle is named; give --vehicle ID, or --group FILE with ids in it")
    return list(dict.fromkeys(names))


@contextmanager
def sender_for(arguments: argparse.Namespace, vehicles: list[str]) -> Iterator["Sender"]:
    with closing(Connection(broker_from(arguments))) as connection:
        connection.require()
        yield Sender(connection, vehicles)


class Sender:
    def __init__(self, connection: Connection, vehicles: list[str]) -> None:
        self._connection = connection
        self._watched = {topic(vehicle, leaf): leaf for vehicle in vehicles for leaf in _WATCHED}
        self._raw: dict[str, bytes] = {}
        self._outcomes: dict[str, Outcome | None] = {}
        self._unconfirmed: dict[str, bytes] = {}
        self._retained_at = time.monotonic()
        for name in self._watched:
            connection.subscribe(name)
        self._listen(lambda: time.monotonic() - self._retained_at > _QUIET_S, _ANSWER_S)

    def heard(self, vehicle: str, leaf: str) -> dict[str, Any]:
        return lenient(self._raw.get(topic(vehicle, leaf)))

    def next_release(self, vehicle: str) -> int:
        status = self.heard(vehicle, "status")
        queued = lenient(self.heard(vehicle, "in/manifest").get("signed"))
        return next_number(time.time(), [status.get("release"), status.get("pending_release"), queued.get("release")])

    def standing_release(self, vehicle: str, secret: bytes) -> int:
        """The number of the release on the broker; 0 if it is not ours, or was refused."""
        payload = self._raw.get(topic(vehicle, "in/manifest"), b"")
        answers = outcomes_in("status", self.heard(vehicle, "status"))
        if (fingerprint(payload), "refused") in [(answer.envelope, answer.outcome) for answer in answers]:
            return 0
        try:
            return read_manifest(verified("manifest", payload, [public_key(secret)])).release
        except RefusalError:
            return 0

    def leave(self, messages: dict[str, bytes]) -> None:
        """Publish retained, and read back: under MQTT 3.1.1 a broker acknowledges even what its access rules deny."""
        items = list(messages.items())
        for start in range(0, len(items), _BATCH):
            batch = dict(items[start : start + _BATCH])
            for name, payload in batch.items():
                self._connection.publish(name, payload, retain=True)
            if not self._connection.flush(6 * _ANSWER_S):
                raise RotorwatchError(f"{self._connection.broker}: stopped answering; run the command again")
            self._unconfirmed = dict(batch)
            for name in batch:
                self._connection.subscribe(name)
            self._await_copies()
            for name in batch:
                self._connection.unsubscribe(name)

    def release(self, manifests: list[Manifest], secret: bytes, wait_s: float) -> list[dict[str, Any]]:
        deliveries = {str(manifest.vehicle): ("in/manifest", sign(manifest, secret)) for manifest in manifests}
        results = zip(self.deliver(deliveries, wait_s), manifests, strict=True)
        return [{**result, "release": manifest.release, "table": manifest.table} for result, manifest in results]

    def order(
        self, identity: str, bodies: dict[str, dict[str, Any]], secret: bytes, wait_s: float
    ) -> list[dict[str, Any]]:
        """`bodies` are by vehicle. Each takes the place of an order with this id that is still on the broker."""
        orders = [Order(vehicle, next_number(time.time(), []), identity, body) for vehicle, body in bodies.items()]
        return self.deliver({order.vehicle: (f"in/order/{identity}", sign(order, secret)) for order in orders}, wait_s)

    def deliver(self, deliveries: dict[str, tuple[str, bytes]], wait_s: float) -> list[dict[str, Any]]:
        """`deliveries` holds a topic's leaf and a payload for each vehicle. Gives what became of each."""
        envelopes = {vehicle: fingerprint(payload) for vehicle, (_, payload) in deliveries.items()}
        self._outcomes = dict.fromkeys(envelopes.values())
        self.leave({topic(vehicle, leaf): payload for vehicle, (leaf, payload) in deliveries.items()})

        def results() -> list[dict[str, Any]]:
            return [self._result(vehicle, envelopes[vehicle], leaf) for vehicle, (leaf, _) in deliveries.items()]

        self._listen(lambda: all(result["reason"] != "no_answer" for result in results()), wait_s)
        return results()

    def _await_copies(self) -> None:
        while waiting := len(self._unconfirmed):
            self._listen(lambda: len(self._unconfirmed) < waiting, _ANSWER_S / 2)
            # The server clears an order as soon as it is carried out; the vehicle's answer then is the proof.
            self._unconfirmed = {k: v for k, v in self._unconfirmed.items() if not self._outcomes.get(fingerprint(v))}
            if len(self._unconfirmed) == waiting:
                raise RotorwatchError(
                    f"{self._connection.broker}: did not keep {next(iter(self._unconfirmed))}; "
                    "log in as a user whose access rules allow reading and writing it"
                )

    def _result(self, vehicle: str, envelope: str, leaf: str) -> dict[str, Any]:
        status = self.heard(vehicle, "status")
        if answer := self._outcomes[envelope]:
            outcome, reason, message = answer[1:]
        elif not status:
            outcome, reason, message = "queued", "unknown", "The broker has no status of this vehicle; check its id."
        elif not status.get("online"):
            outcome, reason, message = "queued", "offline", "It is offline, and gets this when it next connects."
        elif leaf == "in/manifest" and self.heard(vehicle, "health").get("armed") and status.get("pending_release"):
            outcome, reason, message = "queued", "armed", "It is armed, and switches once it is disarmed."
        else:
            outcome, reason, message = "queued", "no_answer", "It has not answered yet; its events will tell."
        return {"vehicle": vehicle, "outcome": outcome, "reason": reason, "message": message}

    def _listen(self, done: Callable[[], bool], timeout_s: float) -> None:
        deadline = time.monotonic() + timeout_s
        while not done() and time.monotonic() < deadline:
            for happening in self._connection.take(0.05):
                if isinstance(happening, Received):
                    self._note(happening)

    def _note(self, message: Received) -> None:
        if message.retained:
            self._retained_at = time.monotonic()
            if self._unconfirmed.get(message.topic) == message.payload:
                del self._unconfirmed[message.topic]
        if leaf := self._watched.get(message.topic):
            self._raw[message.topic], payload = message.payload, lenient(message.payload)
            for outcome in outcomes_in(leaf, payload):
                if outcome.envelope in self._outcomes:
                    self._outcomes[outcome.envelope] = outcome


def conclude(results: list[dict[str, Any]], as_json: bool, **summary: Any) -> None:
    """Print the results. Raises RotorwatchError if any is a refusal."""
    if as_json:
        print(json.dumps({**summary, "vehicles": results}))
    else:
        for result in results:
            reason = "" if result["outcome"] == "applied" else f" ({result['reason']})"
            print(f"{result['vehicle']}: {result['outcome']}{reason}. {result['message']}")
    if refused := [f"{result['vehicle']} ({result['reason']})" for result in results if result["outcome"] == "refused"]:
        raise RotorwatchError(f"refused by {', '.join(refused)}")
