"""The commands and the distributor, against Mosquitto and the real agent."""

import dataclasses
import hashlib
import json
import threading
from contextlib import closing, contextmanager
from pathlib import Path

import pytest

from edge_agent._mqtt.broker import parse_broker
from edge_agent._mqtt.connection import Connection
from edge_agent._schema.codec import decode, encode
from edge_agent._table.file import load, to_bytes
from edge_agent._updates.signing import SECRET, read_key
from precompute_server._cli import main
from precompute_server._releases import sender
from precompute_server._releases.distributor import Distributor
from precompute_server._releases.manifests import sign, table_manifest
from tests.support import wait_for
from tests.support.broker import Mosquitto, Subscriber
from tests.support.daemon import Daemon


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch, capsys):
    """The hash of new.sqlite, which lies in the working folder beside the key `fleet`."""
    monkeypatch.chdir(tmp_path)
    assert main(["keygen", "-o", "fleet"]) == 0
    capsys.readouterr()
    Path("new.sqlite").write_bytes(data := to_bytes(dataclasses.replace(load(), name="new")))
    return hashlib.sha256(data).hexdigest()


@pytest.fixture
def ground(mosquitto, capsys):
    def command(line):
        code = main([*line.split(), "--broker", mosquitto.url, "--json"])
        return code, [(row["outcome"], row["reason"]) for row in json.loads(capsys.readouterr().out)["vehicles"]]

    return command


@contextmanager
def distributing(mosquitto):
    stop = threading.Event()
    with closing(Connection(parse_broker(mosquitto.url), Distributor.topics)) as connection:
        distributor = Distributor(Path("server"), connection, read_key(Path("fleet.key"), SECRET))

        def serve():
            while not stop.is_set():
                for happening in connection.take(0.05):
                    distributor.handle(happening)
                distributor.step()

        (thread := threading.Thread(target=serve)).start()
        try:
            connection.require()
            yield distributor
        finally:
            stop.set()
            thread.join()
            distributor.close()


def running(subscriber, digest):
    wait_for(lambda: [status["table"] for status in subscriber.payloads("status")][-1:] == [digest], "the table")


def test_keygen_keeps_the_secret_private_and_never_overwrites():
    before = Path("fleet.key").read_text()
    assert Path("fleet.key").stat().st_mode & 0o777 == 0o600
    assert main(["keygen", "-o", "fleet"]) == 2 and Path("fleet.key").read_text() == before


@pytest.mark.parametrize(
    ("line", "complaint"),
    [
        ("push fleet.pub --key fleet.key --vehicle one", "not a Rotorwatch table"),
        ("push new.sqlite --key fleet.pub --vehicle one", "give the .key file"),
        ("push new.sqlite --key fleet.key --vehicle one,#", "letters, digits"),
        ("push new.sqlite --key fleet.key", "no vehicle"),
        ("rollback --key fleet.key --vehicle one", "no status"),
    ],
)
def test_bad_input_is_one_line(mosquitto, capsys, line, complaint):
    assert main([*line.split(), "--broker", mosquitto.url]) == 2
    (message,) = capsys.readouterr().err.splitlines()
    assert complaint in message


def test_a_push_that_the_access_rules_drop_is_a_failure(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(sender, "_ANSWER_S", 1.0)
    Path("rules").write_text("topic read #\ntopic write rotorwatch/tables/#\n")
    broker = Mosquitto(tmp_path, f"allow_anonymous true\nacl_file {tmp_path / 'rules'}")
    try:
        assert main(["push", "new.sqlite", "--key", "fleet.key", "--vehicle", "one", "--broker", broker.url]) == 1
    finally:
        broker.kill()
    assert "did not keep rotorwatch/v1/one/in/manifest" in capsys.readouterr().err


def test_an_offline_vehicle_is_updated_rolled_back_and_given_a_new_key(mosquitto, subscriber, ground, table):
    Path("group").write_text("one  # the survey quad\n\ntwo\n")
    assert ground("push new.sqlite --key fleet.key --group group") == (0, [("queued", "unknown")] * 2)
    with Daemon(mosquitto.url, "state", "--trust", "fleet.pub") as agent:
        running(subscriber, table)
        for malformed in (b"\xc1", encode({"signed": 1}), b"{" * 5000):
            subscriber.client.publish("rotorwatch/v1/one/in/manifest", malformed, qos=1)
        assert ground("rollback --key fleet.key --vehicle one") == (0, [("applied", "ok")])
        running(subscriber, load().digest)
        assert ground("keygen -o next --rotate-from fleet.key --vehicle one") == (0, [("applied", "ok")])
        agent.kill()
        wait_for(lambda: not subscriber.payloads("status")[-1]["online"], "the last will")
        agent.start()
        wait_for(lambda: subscriber.payloads("status")[-1]["online"], "the agent")
        assert ground("push new.sqlite --key fleet.key --vehicle one") == (1, [("refused", "forged")])
        assert ground("push new.sqlite --key next.key --vehicle one") == (0, [("applied", "ok")])
        agent.kill()
        wait_for(lambda: not subscriber.payloads("status")[-1]["online"], "the last will")
        assert ground("rollback --key next.key --vehicle one") == (0, [("queued", "offline")])
        agent.start()
        wait_for(lambda: subscriber.payloads("status")[-1]["online"], "the agent")
        running(subscriber, load().digest)


def test_a_rollback_cancels_a_release_that_is_still_queued(mosquitto, subscriber, ground):
    will = {"online": False, "release": 5, "table": "a" * 64, "previous_table": "b" * 64}
    subscriber.client.publish("rotorwatch/v1/one/status", encode(will), qos=1, retain=True).wait_for_publish(10)
    assert ground("push new.sqlite --key fleet.key --vehicle one") == (0, [("queued", "offline")])
    assert ground("rollback --key fleet.key --vehicle one") == (0, [("queued", "offline")])
    wait_for(lambda: len(subscriber.payloads("manifest")) == 2, "both manifests")
    assert decode(subscriber.payloads("manifest")[1]["signed"])["table"] == "a" * 64


def test_a_push_outlives_the_broker_and_the_server_and_is_cleared_once_applied(mosquitto, ground, table):
    with distributing(mosquitto) as distributor:
        ground("push new.sqlite --key fleet.key --vehicle one")
        wait_for(lambda: distributor.table_bytes(table), "the server's copy")
        order = distributor.order("one", {"action": "no such order"})
    mosquitto.kill()
    mosquitto.start()
    with distributing(mosquitto) as distributor, closing(Subscriber(mosquitto.port, "rotorwatch/#")) as subscriber:
        assert [row["kind"] for row in distributor.pending()] == ["release", "order"]
        with Daemon(mosquitto.url, "state", "--trust", "fleet.pub"):
            wait_for(lambda: not distributor.pending(), "the answers")
            assert [(row["id"], row["outcome"]) for row in distributor.orders()] == [(order, "refused")]
            for name in (f"rotorwatch/tables/{table}/0", f"rotorwatch/v1/one/in/order/{order}"):
                wait_for(lambda name=name: (name, b"") in subscriber.messages, "the clearing")
            running(subscriber, table)

            mosquitto.kill()
            mosquitto.start()
            distributor.rollback("one")
            wait_for(lambda: not distributor.pending(), "the rollback")
            history = [(row["table"], row["outcome"]) for row in distributor.releases()]
            assert history == [(load().digest, "applied"), (table, "applied")]


def test_the_distributor_stores_nothing_from_strangers_and_a_replay_once(mosquitto, subscriber):
    data, secret = Path("new.sqlite").read_bytes(), read_key(Path("fleet.key"), SECRET)
    genuine = sign(table_manifest(data, "one", 7), secret)
    rewrapped = b"\x84" + genuine[1:] + encode({"extra": 1})[1:]
    with distributing(mosquitto) as distributor:
        distributor.release(data, ["two"])
        wait_for(lambda: subscriber.payloads("manifest"), "the release")
        forged, last = sign(table_manifest(data, "one", 9), bytes(32)), sign(table_manifest(data, "one", 8), secret)
        for payload in (forged, b"\xc1", genuine, rewrapped, genuine, last):
            subscriber.client.publish("rotorwatch/v1/one/in/manifest", payload, qos=1)
        wait_for(lambda: 8 in [row["release"] for row in distributor.releases()], "the last manifest")
        kept = [(row["release"], row["outcome"]) for row in distributor.releases() if row["vehicle"] == "one"]
        assert kept == [(8, "pending"), (7, "superseded")]
