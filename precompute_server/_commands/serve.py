"""`ground-station serve`: store and acknowledge what the fleet reports."""

import argparse
from contextlib import closing
from pathlib import Path

from edge_agent._mqtt.broker import add_broker, broker_from
from edge_agent._service import Watchdog, stop_on_signals
from edge_agent._updates.signing import SECRET, read_key
from firmware_bridge._errors import InputError
from firmware_bridge._intake import printable
from precompute_server._fleet.schema import FILE_NAME
from precompute_server._fleet.server import Server
from precompute_server._updates.distributor import Distributor


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--state", required=True, type=Path, metavar="DIR", help="where the fleet's data is kept")
    parser.add_argument(
        "--key", type=Path, metavar="NAME.key", help="sign acknowledgements, tables and orders with this key"
    )
    parser.add_argument("--port", type=int, metavar="N", help="no effect: it is reserved for the web page")
    add_broker(parser)


def run(arguments: argparse.Namespace) -> None:
    if arguments.port is not None and not 0 <= arguments.port <= 65535:
        raise InputError(f"--port {arguments.port}: give a number from 0 to 65535")
    broker = broker_from(arguments)
    secret = read_key(arguments.key, SECRET) if arguments.key else None
    stop = stop_on_signals()
    with (
        closing(Server(broker, arguments.state, secret)) as server,
        closing(Distributor(arguments.state, server.connection, secret)) as distributor,
    ):
        server.plugins.append(distributor)
        print(printable(f"Keeping the fleet of {broker} in {arguments.state / FILE_NAME}.", 1000), flush=True)
        if arguments.port is not None:
            print("--port has no effect: this release serves no web page.", flush=True)
        server.run(stop, Watchdog().pet)
