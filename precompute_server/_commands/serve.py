"""`ground-station serve`: store and acknowledge what the fleet reports."""

import argparse
from pathlib import Path

from edge_agent._mqtt.broker import add_broker, broker_from
from edge_agent._service import Watchdog, stop_on_signals
from edge_agent._table.file import load_bytes
from edge_agent._updates.signing import SECRET, read_key
from firmware_bridge._errors import InputError
from firmware_bridge._intake import printable
from precompute_server._fleet.schema import FILE_NAME
from precompute_server._loop.teacher import Teaching
from precompute_server._parallel import add_scheduler
from precompute_server._station import open_station


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--state", required=True, type=Path, metavar="DIR", help="where the fleet's data is kept")
    parser.add_argument(
        "--key", type=Path, metavar="NAME.key", help="sign acknowledgements, tables and orders with this key"
    )
    parser.add_argument("--port", type=int, metavar="N", help="no effect: it is reserved for the web page")
    parser.add_argument(
        "--table", type=Path, metavar="FILE", help="what learning starts from; default: the shipped table"
    )
    parser.add_argument("--auto-push", action="store_true", help="push better tables without waiting for approval")
    parser.add_argument("--learn-every", type=int, default=600, metavar="SECONDS", help="at most; default: %(default)s")
    add_scheduler(parser)
    add_broker(parser)


def run(arguments: argparse.Namespace) -> None:
    if arguments.port is not None and not 0 <= arguments.port <= 65535:
        raise InputError(f"--port {arguments.port}: give a number from 0 to 65535")
    broker = broker_from(arguments)
    secret = read_key(arguments.key, SECRET) if arguments.key else None
    if arguments.auto_push and not secret:
        raise InputError("--auto-push: tables must be signed; add --key NAME.key")
    teaching = Teaching(load_bytes(arguments.table), arguments.auto_push, arguments.learn_every, arguments.scheduler)
    stop = stop_on_signals()
    with open_station(broker, arguments.state, secret, teaching) as station:
        print(printable(f"Keeping the fleet of {broker} in {arguments.state / FILE_NAME}.", 1000), flush=True)
        if arguments.port is not None:
            print("--port has no effect: this release serves no web page.", flush=True)
        station.server.run(stop, Watchdog().pet)
