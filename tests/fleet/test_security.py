"""The shipped Mosquitto configuration and access rules, on a real Mosquitto."""

import argparse
import shutil
import subprocess
from contextlib import ExitStack, closing
from types import SimpleNamespace

import pytest

from edge_agent._mqtt.broker import add_broker, broker_from
from edge_agent._mqtt.connection import Connection, Received
from firmware_bridge._errors import InputError
from tests.support import ROOT, free_port, program, run, wait_for
from tests.support.broker import Mosquitto


def certify(folder, name, *extra):
    key = ("-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", f"{name}.key")
    request = ("req", "-x509", *key, "-subj", f"/CN={name}", "-out", f"{name}.crt", *extra)
    subprocess.run([program("openssl"), *request], cwd=folder, check=True, capture_output=True)


def signed_by(authority):
    return "-CA", f"{authority}.crt", "-CAkey", f"{authority}.key", "-addext", "basicConstraints=CA:FALSE"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    for authority in ("ca", "other"):
        certify(folder, authority, "-addext", "keyUsage=critical,keyCertSign")
    certify(folder, "broker", *signed_by("ca"), "-addext", "subjectAltName=IP:127.0.0.1")
    certify(folder, "one", *signed_by("ca"))
    certify(folder, "stranger", *signed_by("other"))
    (folder / "passwords").touch(0o600)
    for user in ("ground", "viewer", "one"):
        subprocess.run([program("mosquitto_passwd"), "-b", folder / "passwords", user, f"{user} secret"], check=True)
        (folder / f"{user}.password").write_text(f"{user} secret\n")
    shutil.copy(ROOT / "deploy/rotorwatch.acl", folder)
    port, settings = free_port(), (ROOT / "deploy/mosquitto.conf").read_text()
    for shipped, ours in {
        "/etc/mosquitto/rotorwatch": str(folder),
        "/var/lib/mosquitto": str(folder),
        "listener 8883 0.0.0.0": "",  # `Mosquitto` opens the first listener itself.
        "listener 8884 0.0.0.0": f"listener {port} 127.0.0.1",
    }.items():
        assert shipped in settings
        settings = settings.replace(shipped, ours)
    broker = Mosquitto(folder, settings)

    def tls(port, authority="ca"):
        return ["--broker", f"mqtts://127.0.0.1:{port}", "--ca-file", folder / f"{authority}.crt"]

    def password(user, of=None, authority="ca"):
        return [*tls(broker.port, authority), "--username", user, "--password-file", folder / f"{of or user}.password"]

    def certificate(user):
        return [*tls(port), "--client-cert", folder / f"{user}.crt", "--client-key", folder / f"{user}.key"]

    yield SimpleNamespace(password=password, certificate=certificate, no_login=tls(broker.port), no_cert=tls(port))
    broker.kill()


@pytest.fixture
def connect():
    parser = argparse.ArgumentParser()
    add_broker(parser)
    with ExitStack() as stack:

        def connected(flags):
            broker = broker_from(parser.parse_args(map(str, flags)))
            connection = stack.enter_context(closing(Connection(broker, ["#"])))
            connection.require()
            publish(connection, ["nowhere"])  # Its answer follows the subscription's.
            return connection

        yield connected


def publish(connection, topics, payload=b"x"):
    for topic in topics:
        connection.publish(topic, payload)
    assert connection.flush(10)


def heard(listener, ground):
    """The topics that arrive before a marker that everybody may read."""
    marker, topics = f"rotorwatch/tables/marker/{id(listener)}", []
    publish(ground, [marker])
    wait_for(
        lambda: topics.extend(h.topic for h in listener.take() if isinstance(h, Received)) or marker in topics, "it"
    )
    return [topic for topic in topics if "/marker/" not in topic]


def topics_of(vehicle):
    return [f"rotorwatch/v1/{vehicle}/{leaf}" for leaf in ("status", "health", "event", "flight", "backlog", "in/ack")]


@pytest.mark.parametrize("login", ["password", "certificate"])
def test_a_vehicle_writes_only_its_own_reports_and_reads_only_its_own_orders(site, connect, login):
    ground, one = connect(site.password("ground")), connect(getattr(site, login)("one"))
    everything = [*topics_of("one"), *topics_of("two"), "rotorwatch/tables/abc/0"]
    publish(one, everything)
    assert heard(ground, ground) == topics_of("one")[:-1]
    publish(ground, everything)
    assert heard(one, ground) == ["rotorwatch/v1/one/in/ack", "rotorwatch/tables/abc/0"]


def test_a_viewer_reads_the_fleet_and_writes_nothing(site, connect):
    ground, viewer = connect(site.password("ground")), connect(site.password("viewer"))
    publish(viewer, [*topics_of("one"), *topics_of("viewer")])
    assert heard(ground, ground) == []
    publish(ground, topics_of("one"))
    assert heard(viewer, ground) == topics_of("one")


def test_a_login_from_the_environment_carries_the_largest_payload(site, connect, monkeypatch):
    monkeypatch.setenv("ROTORWATCH_USERNAME", "ground")
    monkeypatch.setenv("ROTORWATCH_PASSWORD", "ground secret")
    ground = connect(site.no_login)
    publish(ground, ["rotorwatch/v1/one/backlog"], bytes(1 << 20))
    assert heard(ground, ground) == ["rotorwatch/v1/one/backlog"]


def test_nobody_gets_in_without_a_valid_login(site, connect):
    for flags in (site.no_login, site.no_cert, site.certificate("stranger")):
        with pytest.raises(InputError, match="login"):
            connect(flags)


@pytest.mark.parametrize(
    ("mistake", "words"), [({"of": "one"}, "Not authorized"), ({"authority": "other"}, "certificate verify failed")]
)
def test_a_wrong_password_or_an_untrusted_broker_gives_one_clear_line(site, mistake, words):
    result = run("ground-station", "watch", *site.password("viewer", **mistake))
    assert (result.returncode, result.stderr.count("\n")) == (2, 1)
    assert words in result.stderr
    assert "secret" not in result.stderr
