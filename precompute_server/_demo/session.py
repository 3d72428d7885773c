"""Starts the demo's parts, runs them, and takes them down in reverse order."""

import contextlib
import secrets
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

from edge_agent._mqtt.broker import parse_broker
from edge_agent._table.file import load, load_bytes, to_bytes
from edge_agent._updates.signing import PUBLIC, key_text, public_key
from firmware_bridge._errors import RotorwatchError
from precompute_server._demo.broker import embedded_broker
from precompute_server._demo.story import AIRFRAME, FAULT, Story, plan_flight
from precompute_server._demo.subscriber import Subscriber
from precompute_server._fleet.lines import plain
from precompute_server._loop.teacher import Teaching
from precompute_server._simulator.autopilot import Autopilot
from precompute_server._simulator.terminal import Terminal
from precompute_server._station import open_station, running
from precompute_server._updates.releases import chunk_messages

_AGENT_START_S = 60.0
_AGENT_STOP_S = 10.0
_SUMMARY_WAIT_S = 10.0


class _Agent:
    """The real agent, in a process of its own."""

    def __init__(self, device: str, url: str, vehicle: str, folder: Path) -> None:
        self._log = folder / "agent.log"
        flags = ["--source", device, "--broker", url, "--vehicle", vehicle, "--state", str(folder / "state")]
        flags += ["--trust", str(folder / "demo.pub")]
        with self._log.open("wb") as log:
            self._process = subprocess.Popen(
                [sys.executable, "-m", "edge_agent", "run", *flags], stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )

    @property
    def running(self) -> bool:
        return self._process.poll() is None

    def failure(self, what: str) -> RotorwatchError:
        said = self._log.read_text(errors="replace").strip().rpartition("\n")[2]
        return RotorwatchError(f"the agent {what}: {plain(said) or 'it gave no reason'}")

    def close(self) -> None:
        self._process.terminate()
        try:
            self._process.wait(_AGENT_STOP_S)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()


@contextlib.contextmanager
def _stop_on_signals() -> Iterator[threading.Event]:
    stop = threading.Event()
    numbers = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
    previous = {number: signal.signal(number, lambda *_: stop.set()) for number in numbers}
    try:
        yield stop
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def _show(lines: Iterable[str | None]) -> None:
    for text in lines:
        if text is not None:
            print(text, flush=True)


class _Session:
    def __init__(self, subscriber: Subscriber, agent: _Agent, stop: threading.Event) -> None:
        self.story = Story()
        self._subscriber, self._agent, self._stop = subscriber, agent, stop

    def await_agent(self) -> None:
        deadline = time.monotonic() + _AGENT_START_S
        while self._listen() and not self.story.agent_online:
            if time.monotonic() > deadline:
                raise self._agent.failure(f"published nothing in {_AGENT_START_S:.0f} s")
            time.sleep(0.02)

    def fly(self, terminal: Terminal, seconds: float | None, speed: float) -> None:
        vehicle = terminal.autopilot.vehicle
        deadline: float | None = None
        for t in terminal.ticks(speed):
            _show(self.story.advance(t, vehicle.in_air))
            if not self._listen() or (seconds is not None and t >= seconds):
                return
            if seconds is None and vehicle.finished:
                deadline = deadline or time.monotonic() + _SUMMARY_WAIT_S
                if self.story.flight_reported or time.monotonic() > deadline:
                    return

    def _listen(self) -> bool:
        """Show what has arrived, and say whether to go on."""
        _show(self.story.hear(leaf, payload) for leaf, payload in self._subscriber.take())
        # Ctrl-C reaches the agent too, so its exit is a failure only if we were not told to stop.
        if not self._agent.running and not self._stop.is_set():
            raise self._agent.failure("stopped")
        return not self._stop.is_set()


def run_demo(seconds: float | None = None, broker_url: str | None = None, speed: float = 1.0) -> None:
    """Run for `seconds` of the vehicle's time, or for one flight, at `speed` times real time."""
    # A name of its own keeps two demos, or a demo and a real vehicle, apart on a shared broker.
    vehicle = f"simulated-{secrets.token_hex(3)}"
    with contextlib.ExitStack() as stack:
        stop = stack.enter_context(_stop_on_signals())
        url = stack.enter_context(embedded_broker()) if broker_url is None else broker_url
        subscriber = stack.enter_context(contextlib.closing(Subscriber(url, vehicle)))
        update = to_bytes(replace(load(), name=f"quadcopter for {vehicle}"))
        stack.callback(subscriber.clear_retained, chunk_messages(update))
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="rotorwatch-demo-")))
        secret = secrets.token_bytes(32)
        (folder / "demo.pub").write_text(key_text(PUBLIC, public_key(secret)))
        station = stack.enter_context(
            open_station(parse_broker(url), folder / "ground", secret, Teaching(load_bytes()))
        )
        stack.enter_context(running(station))
        autopilot = Autopilot(AIRFRAME, plan_flight(seconds, time.time()))
        terminal = stack.enter_context(contextlib.closing(Terminal(autopilot)))
        agent = stack.enter_context(contextlib.closing(_Agent(terminal.device, url, vehicle, folder)))
        _show(
            [
                f"A simulated quadcopter sends MAVLink on {terminal.device}. The real agent reads it and publishes",
                f"to {plain(url)} under rotorwatch/v1/{vehicle}/.",
                f"At {FAULT.onset_s:.0f} s a bearing of motor {FAULT.motor} starts to fail. Ctrl-C stops the demo.",
                "",
            ]
        )
        session = _Session(subscriber, agent, stop)
        session.await_agent()
        station.distributor.release(update, [vehicle])
        session.fly(terminal, seconds, speed)
        _show(session.story.summary())
