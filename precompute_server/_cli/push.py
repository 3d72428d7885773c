"""`ground-station push`."""

import argparse
from pathlib import Path

from edge_agent._table.file import MAX_BYTES
from edge_agent._updates.selftest import proven_table
from edge_agent._updates.signing import SECRET, read_key
from firmware_bridge._errors import InputError
from firmware_bridge._intake import read_bytes
from precompute_server._releases.manifests import chunk_messages, table_manifest, trial_motors
from precompute_server._releases.sender import add_delivery, chosen_vehicles, conclude, sender_for

_MAX_MOTORS = 32


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("table", type=Path, metavar="TABLE.sqlite")
    parser.add_argument("--key", required=True, type=Path, metavar="NAME.key")
    parser.add_argument("--motors", type=int, metavar="N", help="a vehicle with another number refuses the table")
    add_delivery(parser)


def run(arguments: argparse.Namespace) -> None:
    vehicles, secret, motors = chosen_vehicles(arguments), read_key(arguments.key, SECRET), arguments.motors
    if motors is not None and not 1 <= motors <= _MAX_MOTORS:
        raise InputError(f"--motors {motors}: give a number from 1 to {_MAX_MOTORS}")
    data = read_bytes(arguments.table, MAX_BYTES)
    table = proven_table(data, trial_motors(motors), str(arguments.table))
    with sender_for(arguments, vehicles) as sender:
        sender.leave(chunk_messages(data))
        manifests = [table_manifest(data, vehicle, sender.next_release(vehicle), motors) for vehicle in vehicles]
        results = sender.release(manifests, secret, arguments.wait)
    conclude(results, arguments.json, table=table.digest)
