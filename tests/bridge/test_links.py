import os
import socket
import tty
from contextlib import ExitStack, closing, suppress

import pytest
from pytest import approx

from firmware_bridge import _samples as s
from firmware_bridge._errors import InputError
from firmware_bridge._links import open_source
from firmware_bridge._logs import read_log
from firmware_bridge._options import BridgeOptions
from tests.support import free_port, shared, wait_for
from tests.support.mavlink import attitude, heartbeat, only, parse


@pytest.fixture
def stack():
    with ExitStack() as resources:
        yield resources


def opened(stack, spec):
    return stack.enter_context(closing(open_source(str(spec), options=BridgeOptions())))


def terminal(stack, link):
    """The autopilot's end of a new pseudo-terminal, whose other end the link names."""
    master, slave = os.openpty()
    tty.setraw(slave)
    os.set_blocking(master, False)
    link.unlink(missing_ok=True)
    link.symlink_to(os.ttyname(slave))
    stack.callback(os.close, slave)
    return stack.enter_context(open(master, "r+b", buffering=0))


def until(source, kind):
    return wait_for(lambda: only(kind, source.poll(0.05)), kind.__name__)[0]


def reply(source, read):
    def attempt():
        source.poll(0.05)
        with suppress(BlockingIOError):
            return read(4096)

    return parse(wait_for(attempt, "a reply"))[0]


@pytest.mark.parametrize(
    "spec", ["", "udp:127.0.0.1:1", "tcp:127.0.0.1", "tcp:127.0.0.1:99999", "udpin::1", os.devnull]
)
def test_a_wrong_source_is_refused(spec):
    with pytest.raises(InputError, match="serial device"):
        open_source(spec, options=BridgeOptions())


def test_a_file_or_folder_is_not_a_device(tmp_path):
    (tmp_path / "log").touch()
    for path in (tmp_path, tmp_path / "log"):
        with pytest.raises(InputError, match="not a serial device"):
            open_source(str(path), options=BridgeOptions())


def test_a_device_may_be_absent_unplugged_and_renamed(stack, tmp_path):
    source = opened(stack, tmp_path / "fc")
    for boot_s in (500, 5):
        outage = until(source, s.LinkState)
        assert (outage.kind, "cable" in outage.problem) == ("no_device", True)
        port = terminal(stack, tmp_path / "fc")
        assert until(source, s.LinkState).problem is None
        assert port.read(100) is None
        port.write(heartbeat() + attitude(boot_s))
        assert until(source, s.Reboot if boot_s == 5 else s.Attitude).t > outage.t
        assert reply(source, port.read).get_type() == "HEARTBEAT"
        port.close()
        (tmp_path / "fc").unlink()


def test_a_port_that_never_drains_does_not_stop_reading(stack, tmp_path, monkeypatch):
    monkeypatch.setattr("firmware_bridge._links.source._BLOCKED_S", 0.2)
    port = terminal(stack, tmp_path / "fc")
    source = opened(stack, tmp_path / "fc")
    other = os.open(tmp_path / "fc", os.O_RDWR | os.O_NOCTTY)
    stack.callback(os.close, other)
    tty.tcflow(other, tty.TCOOFF)
    port.write(heartbeat())
    assert until(source, s.LinkState).kind == "blocked_writes"
    port.write(attitude(1))
    assert until(source, s.Attitude).roll_rad == 0.5


def test_a_flight_rushed_through_a_terminal_matches_its_replay(stack, tmp_path):
    path = shared("flights/real/quiver-mavlink/pt1_108.tlog")
    log, frames, at = path.read_bytes(), bytearray(), 0
    while at < len(log):
        frames += log[at + 8 : (at := at + 20 + log[at + 9])]
    port = terminal(stack, tmp_path / "fc")
    source, live = opened(stack, tmp_path / "fc"), []
    while frames:
        del frames[: port.write(frames[:4096]) or 0]
        live += source.poll(0)
    while batch := source.poll(0.2):
        live += batch
    ours, replayed = only(s.Escs, live), only(s.Escs, read_log(path, BridgeOptions()))
    assert [sample.motors for sample in ours] == [sample.motors for sample in replayed]
    assert [e.t - ours[0].t for e in ours] == approx([e.t - replayed[0].t for e in replayed], abs=0.15)


def test_udp_replies_follow_a_restarted_router(stack):
    port = free_port()
    source = opened(stack, f"udpin:127.0.0.1:{port}")
    for restarts in range(2):
        router = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        router.setblocking(False)
        router.sendto(heartbeat(), ("127.0.0.1", port))
        assert until(source, s.Status).armed
        assert reply(source, router.recv).get_srcComponent() == 191
        if restarts == 0:
            assert until(source, s.LinkState).kind == "silent"


@pytest.mark.parametrize("host", ["127.0.0.1", "localhost"])
def test_tcp_waits_for_its_server_and_reconnects(stack, host):
    server = stack.enter_context(socket.socket())
    server.bind(("127.0.0.1", 0))
    source = opened(stack, f"tcp:{host}:{server.getsockname()[1]}")
    for _ in range(2):
        assert until(source, s.LinkState).kind == "no_device"
        server.listen()
        assert until(source, s.LinkState).problem is None
        with server.accept()[0] as connection:
            connection.setblocking(False)
            connection.send(heartbeat())
            assert reply(source, connection.recv).get_type() == "HEARTBEAT"
