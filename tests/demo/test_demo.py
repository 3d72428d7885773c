import os
import signal
import subprocess
import tempfile

import pytest

from precompute_server._demo.session import run_demo
from tests.support import command, free_port, run, wait_for
from tests.support.broker import Subscriber


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """The folder in which the demo makes its temporary files."""
    folder = tmp_path / "scratch"
    folder.mkdir()
    monkeypatch.setenv("TMPDIR", str(folder))
    monkeypatch.setattr(tempfile, "tempdir", None)
    return folder


def test_the_demo_shows_health_then_the_fault_then_its_event(scratch, capsys):
    run_demo(speed=12)
    before, after = capsys.readouterr().out.split("Fault injected")
    assert "simulated quadcopter" in before
    assert "health    ok" in before
    assert "is in use (release" in before + after
    assert "WARNING" not in before
    assert "CRITICAL" not in before
    assert "summary of" in after
    assert "The agent named motor 3" in after
    assert not list(scratch.iterdir())


@pytest.mark.parametrize(("send", "number"), [(os.killpg, signal.SIGINT), (os.kill, signal.SIGTERM)])
def test_a_signal_stops_it_and_leaves_nothing(scratch, send, number):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command("ground-station", "demo"), text=True, start_new_session=True, **pipes) as demo:
        assert any("online" in line for line in demo.stdout)
        send(demo.pid, number)
        output, errors = demo.communicate(timeout=60)
    assert (demo.returncode, errors) == (0, "")
    assert "stopped before the fault" in output
    assert not list(scratch.iterdir())
    with pytest.raises(ProcessLookupError):
        os.killpg(demo.pid, 0)


def test_it_uses_a_real_broker_and_leaves_nothing_retained(mosquitto, subscriber):
    result = run("ground-station", "demo", "--seconds", 2, "--no-browser", "--port", 0, "--broker", mosquitto.url)
    assert (result.returncode, result.stderr) == (0, "")
    assert subscriber.payloads("health")
    late = Subscriber(mosquitto.port)
    late.client.publish("rotorwatch/v1/marker", b"last")
    heard = wait_for(lambda: list(late.messages), "the marker")
    late.close()
    assert heard == [("rotorwatch/v1/marker", b"last")]


@pytest.mark.parametrize(
    ("flag", "value", "words"),
    [("--seconds", "nan", "above 0"), ("--broker", "mqtt://127.0.0.1:{port}", "cannot connect")],
)
def test_bad_input_gives_one_line(flag, value, words):
    result = run("ground-station", "demo", flag, value.format(port=free_port()))
    assert result.returncode == 2
    assert words in result.stderr
    assert result.stderr.count("\n") == 1
