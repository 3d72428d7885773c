"""amqtt on loopback, in a thread of this process. For the demo only: it misses a client that goes silent."""

import asyncio
import contextlib
import logging
import socket
import threading
from collections.abc import Iterator
from concurrent.futures import Future

from amqtt.broker import Broker

from firmware_bridge._errors import RotorwatchError

_HOST = "127.0.0.1"
_PATIENCE_S = 20.0
_SHUTDOWN_S = 3.0


class _Subscriptions(dict[str, object]):
    """amqtt awaits while it walks its subscriptions, and drops a new client if another subscribes just then."""

    def __iter__(self) -> Iterator[str]:
        return iter(list(self.keys()))

    def items(self) -> list[tuple[str, object]]:  # type: ignore[override]
        return list(super().items())


def _free_port() -> int:
    with socket.socket() as probe:
        probe.bind((_HOST, 0))
        return int(probe.getsockname()[1])


async def _serve(started: Future[int], stop: threading.Event) -> None:
    try:
        port = _free_port()
        broker = Broker(
            {
                "listeners": {"default": {"type": "tcp", "bind": f"{_HOST}:{port}"}},
                "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
            }
        )
        await broker.start()
        broker._subscriptions = _Subscriptions()
    except Exception as error:
        started.set_exception(error)
        return
    started.set_result(port)
    while not stop.is_set():
        await asyncio.sleep(0.05)
    with contextlib.suppress(TimeoutError):
        await asyncio.wait_for(broker.shutdown(), _SHUTDOWN_S)


@contextlib.contextmanager
def embedded_broker() -> Iterator[str]:
    """Run a broker on a free port, and give its URL."""
    # amqtt logs ordinary disconnections as warnings and errors.
    for name in ("amqtt", "transitions"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    started: Future[int] = Future()
    stop = threading.Event()
    thread = threading.Thread(target=lambda: asyncio.run(_serve(started, stop)), name="broker", daemon=True)
    thread.start()
    try:
        try:
            port = started.result(_PATIENCE_S)
        except Exception as error:
            raise RotorwatchError(f"the embedded broker did not start ({error!r}); name one with --broker") from error
        yield f"mqtt://{_HOST}:{port}"
    finally:
        stop.set()
        thread.join(_PATIENCE_S)
