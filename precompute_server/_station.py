"""The ground server with everything that runs inside it."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import NamedTuple

from edge_agent._mqtt.broker import Broker
from precompute_server._fleet.server import Server
from precompute_server._loop.teacher import Teacher, Teaching
from precompute_server._updates.distributor import Distributor


class Station(NamedTuple):
    server: Server
    distributor: Distributor
    teaching: Teaching


@contextmanager
def running(station: Station) -> Iterator[Station]:
    """In a thread of its own."""
    stop = threading.Event()
    thread = threading.Thread(target=station.server.run, args=(stop,), name="server")
    thread.start()
    try:
        yield station
    finally:
        stop.set()
        thread.join()


@contextmanager
def open_station(
    broker: Broker, folder: Path, secret: bytes | None, teaching: Teaching, only: Sequence[str] = ()
) -> Iterator[Station]:
    """`only` names the vehicles to serve; empty for all."""
    with (
        closing(Server(broker, folder, secret, only)) as server,
        closing(Distributor(folder, server.connection, secret)) as distributor,
        closing(Teacher(folder, distributor, teaching)) as teacher,
    ):
        server.plugins += [distributor, teacher]
        yield Station(server, distributor, teaching)
