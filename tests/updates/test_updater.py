"""The vehicle's end, against a fake host and a broker in memory."""

import dataclasses
import errno
import hashlib
from functools import cache

import msgpack
import pytest
from hypothesis import given
from hypothesis import strategies as st

from edge_agent._mqtt.connection import Received
from edge_agent._schema.codec import decode, encode
from edge_agent._store import tables
from edge_agent._store.tables import active_table, table_path
from edge_agent._table.file import MAX_BYTES, from_bytes, load, to_bytes
from edge_agent._updates.signing import public_key
from edge_agent._updates.updater import Updater
from edge_agent._updates.wire import Order, chunk_topic
from firmware_bridge._errors import InputError
from precompute_server._releases.manifests import chunk_messages, next_number, rollback_manifest, sign, table_manifest

KEY, NEW_KEY, STRANGER = (bytes([n]) * 32 for n in (1, 2, 3))
MANIFEST = "rotorwatch/v1/one/in/manifest"
BASE = load()


@cache
def variant(name):
    return to_bytes(dataclasses.replace(BASE, name=name))


def digest(data):
    return hashlib.sha256(data).hexdigest()


class Rig:
    """Both the host and the connection. Only a reported record survives a restart."""

    vehicle, motor_count = "one", 4

    def __init__(self, folder, trusted=(KEY,)):
        self.folder, self.trusted = folder, [public_key(key) for key in trusted]
        self.retained, self.events, self.obeyed, self.fetched = {}, [], [], []
        self.now, self.armed, self.saved = 0.0, False, encode({})
        self.restart()

    def restart(self):
        self.record, self.topics, self.inbox = decode(self.saved), set(), []
        self.table, _ = active_table(self.folder, self.record, BASE, False)
        self.updater = Updater(self, self, self.trusted, lambda: self.now)

    def report(self, kind, severity, message, evidence):
        self.saved = encode(self.record)
        self.events.append({"kind": kind, "severity": severity, **evidence})

    def adopt(self, table):
        self.table = self.table if self.armed else table
        return not self.armed

    def obey(self, order):
        if "bad" in order:
            raise InputError("no such part")
        self.obeyed.append(order["n"])

    def subscribe(self, topic):
        self.topics.add(topic)
        self.inbox += [Received(name, raw, True) for name, raw in self.retained.items() if self.matches(topic, name)]

    def unsubscribe(self, topic):
        self.topics.discard(topic)

    @staticmethod
    def matches(pattern, name):
        return pattern in (name, name.rpartition("/")[0] + "/+")

    def publish(self, name, raw, retain=True):
        if retain:
            self.retained[name] = raw
        if any(self.matches(topic, name) for topic in self.topics):
            self.inbox.append(Received(name, raw, False))

    def push(self, data, release, key=KEY, **changes):
        self.retained |= chunk_messages(data)
        self.publish(MANIFEST, payload := sign(table_manifest(data, "one", release)._replace(**changes), key))
        return payload

    def order(self, number, body=None, key=KEY, vehicle="one"):
        payload = sign(Order(vehicle, number, f"o{number}", body or {"n": number}), key)
        self.publish(f"rotorwatch/v1/one/in/order/o{number}", payload)
        return payload

    def run(self, passes=60):
        for _ in range(passes):
            self.now += 0.1
            inbox, self.inbox = self.inbox, []
            self.fetched += [message.topic for message in inbox if "/tables/" in message.topic]
            for message in inbox:
                self.updater.handle(message)
            self.updater.step()
        return [event["reason"] for event in self.events]


@pytest.fixture
def rig(tmp_path):
    return Rig(tmp_path)


def test_a_table_is_applied_once_and_only_it_and_the_previous_are_kept(rig):
    for release, name in enumerate("abc", 1):
        rig.push(variant(name), release)
        rig.run()
    rig.restart()
    assert rig.run() == ["ok"] * 3
    assert (rig.table.name, rig.updater.status()["previous_table"]) == ("c", digest(variant("b")))
    assert {path.stem for path in (rig.folder / "tables").iterdir()} == {digest(variant(name)) for name in "bc"}


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"key": STRANGER}, "forged"),
        ({"size": MAX_BYTES + 1}, "oversized"),
        ({"vehicle": "two"}, "foreign"),
        ({"motors": 6}, "foreign"),
        ({"format": 99}, "too_new"),
        ({"table": "../../escape"}, "invalid"),
        ({"size": 0, "chunks": []}, "not_held"),
    ],
)
def test_a_refused_manifest_fetches_nothing_and_is_reported_once(rig, changes, reason):
    rig.push(variant("a"), 1, **changes)
    rig.run()
    rig.restart()
    assert rig.run() == [reason]
    assert rig.events[0]["severity"] == ("warning" if reason == "forged" else "info")
    assert not rig.fetched and rig.table is BASE


def test_without_a_trusted_key_nothing_is_taken_even_after_a_rotation(rig):
    rig.order(1, {"action": "rotate_key", "key": public_key(NEW_KEY)})
    rig.run()
    rig.trusted = []
    rig.restart()
    rig.push(variant("a"), 1, NEW_KEY)
    assert rig.run() == ["ok", "no_trust"]


def test_an_altered_manifest_is_told_from_a_forged_one(rig):
    envelope = decode(sign(table_manifest(variant("a"), "one", 1), KEY))
    rig.publish(MANIFEST, encode({**envelope, "signed": envelope["signed"].replace(b"one", b"two")}))
    assert rig.run() == ["altered"]


def test_replayed_and_older_releases_are_refused(rig):
    first = rig.push(variant("a"), 1)
    rig.run()
    second = rig.push(variant("b"), 2)
    rig.run()
    for payload in (second, first, second, first):
        rig.publish(MANIFEST, payload, retain=False)
    assert rig.run() == ["ok", "ok", "replayed", "older"]
    assert rig.table.name == "b"


def broken_tables():
    runaway = tuple(dataclasses.replace(m, log_rate=m.log_rate + 2000) for m in BASE.mechanisms)
    yield b"not a table"
    yield to_bytes(dataclasses.replace(BASE, mechanisms=runaway))
    yield to_bytes(dataclasses.replace(BASE, notes={"detectors": {"value_hold_s": -1}}))


@pytest.mark.parametrize("data", list(broken_tables()), ids=["garbage", "runaway", "settings"])
def test_a_signed_but_unfit_table_is_refused_and_not_fetched_again(rig, data):
    rig.push(data, 1)
    rig.run()
    rig.restart()
    assert rig.run() == ["invalid"]
    assert rig.table is BASE and len(rig.fetched) == len(chunk_messages(data))


def test_a_download_resumes_after_a_kill_though_a_forgery_has_replaced_its_manifest(rig):
    rig.push(variant("a"), 1)
    rig.run(4)
    assert 0 < len(rig.fetched) < len(chunk_messages(variant("a")))
    rig.push(variant("b"), 2, STRANGER)
    rig.restart()
    assert sorted(rig.run()) == ["forged", "ok"]
    assert rig.table.name == "a" and sorted(rig.fetched) == sorted(chunk_messages(variant("a")))


def test_a_bad_chunk_is_reported_and_the_download_waits_for_a_good_one(rig):
    rig.push(variant("a"), 1)
    name = chunk_topic(digest(variant("a")), 2)
    good, rig.retained[name] = rig.retained[name], encode({"data": b"evil"})
    assert rig.run(200) == ["altered"]
    rig.publish(name, good)
    assert rig.run() == ["altered", "ok"]


def test_the_switch_waits_for_the_host_and_a_rollback_needs_no_chunks(rig):
    rig.armed = True
    rig.push(variant("a"), 1)
    assert rig.run() == [] and rig.updater.status()["pending_release"] == 1
    rig.armed = False
    assert rig.run() == ["ok"]
    rig.retained.clear()
    rig.publish(MANIFEST, sign(rollback_manifest(rig.updater.status()["previous_table"], "one", 2), KEY))
    assert rig.run() == ["ok", "ok"] and rig.table.digest == BASE.digest


def test_a_full_disk_only_delays_an_update(rig, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    rig.push(variant("a"), 1)
    with monkeypatch.context() as patch:
        patch.setattr(tables, "write_atomically", full)
        assert rig.run() == [] and "No space" in rig.updater.status()["update_problem"]
    assert rig.run(120) == ["ok"]


def test_a_flood_is_rate_limited_and_hides_no_real_refusal(rig):
    for number in range(500):
        rig.publish(MANIFEST, encode({"n": number}))
    rig.run()
    rig.push(variant("a"), 1, motors=6)
    assert rig.run() == ["forged"] * 10 + ["foreign"]


def test_orders_run_once_in_number_order_and_a_late_one_still_runs(rig):
    payloads = [rig.order(number) for number in (30, 10, 20)]
    rig.run()
    rig.restart()
    rig.order(15)
    rig.order(40, {"bad": True})
    rig.run()
    rig.order(50, vehicle="two")
    rig.order(60, key=STRANGER)
    rig.publish("rotorwatch/v1/one/in/order/again", payloads[0], retain=False)
    assert rig.run() == ["ok"] * 4 + ["invalid", "foreign", "replayed", "forged"]
    assert rig.obeyed == [10, 20, 30, 15]


def test_an_order_too_old_to_be_remembered_cannot_be_replayed(rig):
    payloads = [rig.order(number) for number in range(1, 261)]
    rig.run(300)
    rig.restart()
    rig.publish("rotorwatch/v1/one/in/order/o1", payloads[0], retain=False)
    assert rig.run()[260:] == ["older"] and rig.obeyed == list(range(1, 261))


def test_a_rotation_revokes_the_old_key_and_admits_what_the_new_one_had_queued(rig):
    rig.push(variant("a"), 1, NEW_KEY)
    rig.order(3, key=NEW_KEY)
    rig.order(1, {"action": "rotate_key", "key": public_key(NEW_KEY)})
    rig.restart()
    assert rig.run() == ["ok"] * 3 and rig.obeyed == [3]
    rig.restart()
    rig.push(variant("b"), 2)
    assert rig.run()[3:] == ["forged"] and rig.updater.keys() == [public_key(NEW_KEY)]
    rig.order(4, {"action": "rotate_key", "key": public_key(KEY)}, NEW_KEY)
    assert rig.run()[4:] == ["invalid"]


def test_a_pushed_table_wins_until_the_operator_gives_another(rig):
    own, other = (from_bytes(variant(name), name) for name in ("own", "other"))
    rig.table, _ = active_table(rig.folder, rig.record, own, True)
    rig.push(variant("a"), 1)
    rig.run()
    starts = [(own, True), (other, False), (other, True), (other, True)]
    assert [active_table(rig.folder, rig.record, *start)[0].name for start in starts] == ["a", "a", "other", "other"]


def test_a_damaged_table_falls_back_to_the_previous_and_then_to_the_base(rig):
    for release, name in enumerate("ab", 1):
        rig.push(variant(name), release)
        rig.run()
    for damaged, expected in (("b", "a"), ("a", BASE.name)):
        table_path(rig.folder, digest(variant(damaged))).write_bytes(variant("swapped"))
        table, sentence = active_table(rig.folder, rig.record, BASE, False)
        assert table.name == expected and "damaged" in sentence


@given(st.binary(max_size=40) | st.dictionaries(st.sampled_from(["signed", "signature", "key"]), st.binary()))
def test_noise_is_refused_as_forged(tmp_path_factory, noise):
    rig = Rig(tmp_path_factory.getbasetemp())
    rig.publish(MANIFEST, noise if noise and isinstance(noise, bytes) else msgpack.packb(noise))
    assert rig.run(15) == ["forged"]


def test_a_release_number_beats_a_slow_clock_but_not_an_absurd_claim():
    assert next_number(1.0, [5000, None, "9", 2**63 - 1]) == 5001
