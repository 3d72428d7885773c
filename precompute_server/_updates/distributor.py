"""The server's part in updates: keep what was signed on the broker until its vehicle has answered."""

import logging
import sqlite3
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from edge_agent._mqtt.connection import Connected, Connection, Happening, Received
from edge_agent._schema.codec import ROOT, checked_vehicle, topic
from edge_agent._updates.selftest import proven_table
from edge_agent._updates.signing import public_key
from edge_agent._updates.wire import (
    CHUNK_ROOT,
    Manifest,
    Order,
    RefusalError,
    chunk_topic,
    fingerprint,
    is_count,
    is_digest,
    read_manifest,
    read_order,
    verified,
)
from firmware_bridge._errors import InputError
from precompute_server._updates import releases
from precompute_server._updates.archive import Archive
from precompute_server._updates.collector import Collector
from precompute_server._updates.releases import Outcome, lenient, next_number

_SWEEP_S = 1.0
"""Also how long a new session waits for the broker's retained messages before it takes them for lost."""
_REPAIR_S = 30.0
_MAX_REMEMBERED = 10_000
_MAX_COLLECTORS = 4
_COLLECTOR_ROUNDS = 10
_log = logging.getLogger(__name__)


class Distributor:
    """It stores only what its own key has signed, and never publishes a signature over what it has heard."""

    topics: Sequence[str] = tuple(topic("+", leaf) for leaf in ("status", "event", "in/manifest", "in/order/+"))

    def __init__(
        self, folder: Path, connection: Connection, secret: bytes | None, clock: Callable[[], float] = time.monotonic
    ) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._archive = Archive(folder)
        self._connection, self._secret, self._clock = connection, secret, clock
        self._keys = [public_key(secret)] if secret else []
        self._lock = threading.RLock()
        self._said: dict[str, dict[str, Any]] = {}
        """By topic, the few fields of status and manifest that a new release depends on."""
        self._early: dict[tuple[str, str], Outcome] = {}
        """Answers that came before the message that they answer."""
        self._present: dict[str, str] = {}
        """By topic, the envelope that the broker holds in this session."""
        self._published: dict[str, float] = {}
        """When each table's chunks were sent in this session."""
        self._collectors: dict[str, Collector] = {}
        self._sweep_at = clock() + _SWEEP_S

    @property
    def can_sign(self) -> bool:
        return self._secret is not None

    def release(self, table_bytes: bytes, vehicles: Iterable[str], motors: int | None = None) -> list[dict[str, Any]]:
        """Sign and queue a table. Gives rows as `releases` does. Raises InputError."""
        secret, names = self._signing_key(), [checked_vehicle(vehicle) for vehicle in dict.fromkeys(vehicles)]
        digest = proven_table(table_bytes, releases.trial_motors(motors), "the table").digest
        with self._lock:
            self._archive.add_table(digest, table_bytes)
            made = [releases.table_manifest(table_bytes, name, self._next_release(name), motors) for name in names]
            return [self._queue(manifest, secret) for manifest in made]

    def rollback(self, vehicle: str) -> dict[str, Any]:
        """Raises InputError."""
        secret = self._signing_key()
        with self._lock:
            status = self._said.get(topic(checked_vehicle(vehicle), "status"), {})
            digest = releases.previous_table(vehicle, status, self._archive.standing_release(vehicle))
            return self._queue(releases.rollback_manifest(digest, vehicle, self._next_release(vehicle)), secret)

    def order(self, vehicle: str, body: dict[str, Any]) -> str:
        """Sign and queue an order. Gives its id. Raises InputError."""
        secret = self._signing_key()
        with self._lock:
            number = next_number(time.time(), [self._archive.last_number("order", checked_vehicle(vehicle))])
            return str(self._queue(Order(vehicle, number, f"{vehicle[:40]}-{number}", body), secret)["id"])

    def table_bytes(self, digest: str) -> bytes | None:
        with self._lock:
            return self._archive.table(digest)

    def has_had_release(self, vehicle: str) -> bool:
        with self._lock:
            return bool(self._archive.last_number("release", vehicle))

    def pending(self) -> list[dict[str, Any]]:
        """The releases and orders that have no answer yet, oldest first."""
        with self._lock:
            return [_shown(letter) for letter in self._archive.on_broker() if letter["outcome"] == "pending"]

    def releases(self, limit: int = 200) -> list[dict[str, Any]]:
        """Newest first. `outcome` is pending, applied, refused or superseded."""
        with self._lock:
            return [_shown(letter) for letter in self._archive.latest("release", limit)]

    def orders(self, limit: int = 200) -> list[dict[str, Any]]:
        with self._lock:
            return [_shown(letter) for letter in self._archive.latest("order", limit)]

    def close(self) -> None:
        with self._lock:
            self._archive.close()

    def handle(self, happening: Happening) -> None:
        with self._lock:
            if isinstance(happening, Connected):
                self._present.clear()
                self._published.clear()
                self._sweep_at = self._clock() + _SWEEP_S
            elif isinstance(happening, Received):
                try:
                    self._receive(happening)
                except sqlite3.Error as error:
                    _log.warning("cannot note an update: %s", error)

    def step(self) -> None:
        with self._lock:
            if self._clock() >= self._sweep_at and self._connection.connected:
                self._sweep_at = self._clock() + _SWEEP_S
                try:
                    self._sweep()
                except sqlite3.Error as error:
                    _log.warning("cannot look after updates: %s", error)

    def _signing_key(self) -> bytes:
        if self._secret is None:
            raise InputError("the server has no key to sign with; start it with --key NAME.key")
        return self._secret

    def _next_release(self, vehicle: str) -> int:
        claims = [self._said.get(topic(vehicle, leaf), {}).get("release") for leaf in ("status", "in/manifest")]
        return next_number(time.time(), [*claims, self._archive.last_number("release", vehicle)])

    def _queue(self, content: Manifest | Order, secret: bytes) -> dict[str, Any]:
        payload = releases.sign(content, secret)
        self._archive.add(content, payload, time.time())
        letter = self._archive.letter(fingerprint(payload)) or {}
        self._present.pop(_topic_of(letter), None)
        self._send(letter)
        return _shown(letter)

    def _receive(self, message: Received) -> None:
        if message.topic.startswith(f"{CHUNK_ROOT}/"):
            digest = message.topic.split("/")[2]
            if digest in self._collectors and (data := self._collectors[digest].take(message)):
                del self._collectors[digest]
                self._archive.add_table(digest, data)
                self._published[digest] = self._clock()
            return
        vehicle, _, leaf = message.topic.removeprefix(f"{ROOT}/").partition("/")
        if len(message.topic) > 200:
            return
        if leaf == "in/manifest" or leaf.startswith("in/order/"):
            self._see_letter(vehicle, leaf, message)
        elif leaf in ("status", "event"):
            payload = lenient(message.payload)
            if leaf == "status":
                _remember(self._said, message.topic, _essentials(payload))
            for answer in releases.outcomes_in(leaf, payload):
                self._answer(vehicle, answer)

    def _see_letter(self, vehicle: str, leaf: str, message: Received) -> None:
        if not message.payload:
            self._present.pop(message.topic, None)
            return
        envelope = fingerprint(message.payload)
        _remember(self._present, message.topic, envelope)
        try:
            if leaf == "in/manifest":
                _remember(self._said, message.topic, _essentials(lenient(lenient(message.payload).get("signed"))))
            content = _opened(leaf, message.payload, self._keys)
        except RefusalError:
            return
        # Anybody can wrap a signed body anew. Only the wrapping that our key gives is stored, so each is stored once.
        genuine = releases.sign(content, self._signing_key()) == message.payload
        if not genuine or content.vehicle != vehicle or self._archive.letter(envelope):
            return
        self._archive.add(content, message.payload, time.time())
        if isinstance(content, Manifest):
            self._collect(content)
        if answer := self._early.pop((vehicle, envelope), None):
            self._answer(vehicle, answer)

    def _answer(self, vehicle: str, answer: Outcome) -> None:
        letter = self._archive.letter(answer.envelope)
        if letter is None:
            _remember(self._early, (vehicle, answer.envelope), answer)
            name = topic(vehicle, "in/manifest")
            if answer.reason in ("forged", "altered") and self._present.get(name) == answer.envelope:
                del self._present[name]  # It has taken the place of ours, if we have one waiting.
        elif answer.reason == "altered":
            # A chunk was overwritten, and the vehicle is still waiting for a good one.
            if self._clock() - self._published.get(letter["subject"], 0.0) > _REPAIR_S:
                self._published.pop(letter["subject"], None)
        elif answer.reason == "replayed":
            self._archive.settle(vehicle, Outcome(answer.envelope, "applied", "ok", "The vehicle has it already."))
        else:
            self._archive.settle(vehicle, answer)

    def _collect(self, manifest: Manifest) -> None:
        wanted = manifest.chunks and manifest.table not in self._collectors
        if wanted and len(self._collectors) < _MAX_COLLECTORS and not self._archive.has_table(manifest.table):
            self._collectors[manifest.table] = Collector(manifest, self._connection)
            self._collectors[manifest.table].ask()

    def _sweep(self) -> None:
        for digest, collector in list(self._collectors.items()):
            if collector.fruitless_rounds < _COLLECTOR_ROUNDS:
                collector.ask()
            else:
                self._collectors.pop(digest).close()
        letters = self._archive.on_broker()
        needed = {letter["subject"] for letter in letters if letter["outcome"] == "pending"} | set(self._collectors)
        for letter in letters:
            if letter["outcome"] == "pending":
                self._send(letter)
            elif letter["subject"] not in needed:
                self._clear(letter)

    def _send(self, letter: dict[str, Any]) -> None:
        if letter["kind"] == "release" and letter["subject"] not in self._published:
            self._send_chunks(_manifest_of(letter))
        name = _topic_of(letter)
        if name not in self._present and self._connection.publish(name, letter["payload"], retain=True) is not None:
            _remember(self._present, name, letter["envelope"])

    def _send_chunks(self, manifest: Manifest) -> None:
        if manifest.chunks and (data := self._archive.table(manifest.table)):
            chunks = releases.chunk_messages(data).items()
            if all(self._connection.publish(name, chunk, retain=True) is not None for name, chunk in chunks):
                self._published[manifest.table] = self._clock()
        else:
            self._collect(manifest)

    def _clear(self, letter: dict[str, Any]) -> None:
        """A manifest stays: it is small, and a later `push` takes its release number from it."""
        names = [_topic_of(letter)]
        if letter["kind"] == "release":
            names = [chunk_topic(letter["subject"], number) for number in range(len(_manifest_of(letter).chunks))]
            self._published.pop(letter["subject"], None)
        if all(self._connection.publish(name, b"", retain=True) is not None for name in names):
            self._archive.mark_cleared(letter["envelope"])


def _opened(leaf: str, payload: bytes, keys: list[bytes]) -> Manifest | Order:
    if leaf == "in/manifest":
        return read_manifest(verified("manifest", payload, keys))
    return read_order(verified("order", payload, keys))


def _manifest_of(letter: dict[str, Any]) -> Manifest:
    """It was verified before it was stored, perhaps under an earlier key."""
    return Manifest(**lenient(lenient(letter["payload"])["signed"]))


def _topic_of(letter: dict[str, Any]) -> str:
    return topic(letter["vehicle"], "in/manifest" if letter["kind"] == "release" else f"in/order/{letter['subject']}")


def _shown(letter: dict[str, Any]) -> dict[str, Any]:
    number, subject = ("release", "table") if letter["kind"] == "release" else ("number", "id")
    common = {name: letter[name] for name in ("kind", "vehicle", "time", "outcome", "reason", "message")}
    return {**common, number: letter["number"], subject: letter["subject"]}


def _essentials(payload: dict[str, Any]) -> dict[str, Any]:
    checks: dict[str, Callable[[object], bool]] = {
        "release": is_count,
        "table": is_digest,
        "previous_table": is_digest,
    }
    return {name: payload[name] for name, check in checks.items() if check(payload.get(name))}


def _remember(memory: dict[Any, Any], key: object, value: object) -> None:
    memory.pop(key, None)
    memory[key] = value
    if len(memory) > _MAX_REMEMBERED:
        del memory[next(iter(memory))]
