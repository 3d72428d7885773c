"""`ground-station keygen`."""

import argparse
import json
import os
import secrets
import time
from pathlib import Path

from edge_agent._updates.signing import PUBLIC, SECRET, key_text, public_key, read_key
from edge_agent._updates.wire import ROTATE_KEY, Order
from firmware_bridge._errors import InputError
from precompute_server._releases.manifests import next_number, sign
from precompute_server._releases.sender import add_delivery, chosen_vehicles, conclude, sender_for


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", required=True, metavar="NAME", help="writes NAME.key and NAME.pub")
    parser.add_argument(
        "--rotate-from",
        type=Path,
        metavar="OLD.key",
        help="tell vehicles to trust NAME in place of this key; NAME may exist already",
    )
    add_delivery(parser, required=False)


def run(arguments: argparse.Namespace) -> None:
    if not os.path.basename(arguments.output):
        raise InputError(f"-o {arguments.output!r}: end it with the key's name, as in keys/fleet")
    secret_path, public_path = Path(f"{arguments.output}.key"), Path(f"{arguments.output}.pub")
    if arguments.rotate_from:
        _rotate(arguments, secret_path, public_path)
        return
    if arguments.vehicle or arguments.group or arguments.broker:
        raise InputError("--vehicle, --group and --broker are for a rotation; add --rotate-from OLD.key")
    _generate(secret_path, public_path)
    if arguments.json:
        print(json.dumps({"key": str(secret_path), "public_key": str(public_path)}))
    else:
        print(f"Wrote {secret_path}: keep it secret, on the ground.")
        print(f"Wrote {public_path}: give it to each agent with --trust.")


def _rotate(arguments: argparse.Namespace, secret_path: Path, public_path: Path) -> None:
    vehicles, old = chosen_vehicles(arguments), read_key(arguments.rotate_from, SECRET)
    if not arguments.broker:
        raise InputError("--rotate-from: the vehicles have to be told; add --broker URL")
    with sender_for(arguments, vehicles) as sender:
        new = read_key(secret_path, SECRET) if secret_path.exists() else _generate(secret_path, public_path)
        if new == old:
            raise InputError(f"{secret_path}: is the old key; give -o a new name")
        number, body = next_number(time.time(), []), {"action": ROTATE_KEY, "key": public_key(new)}
        name = f"rotate-{number}"
        deliveries = {
            vehicle: (f"in/order/{name}", sign(Order(vehicle, number, name, body), old)) for vehicle in vehicles
        }
        results = sender.deliver(deliveries, arguments.wait)
    conclude(results, arguments.json, key=str(secret_path), public_key=str(public_path))


def _generate(secret_path: Path, public_path: Path) -> bytes:
    for path in (secret_path, public_path):
        if os.path.lexists(path):
            raise InputError(f"{path}: exists, and a key is never overwritten; give -o another name")
    secret = secrets.token_bytes(32)
    _create(secret_path, key_text(SECRET, secret), 0o600)
    _create(public_path, key_text(PUBLIC, public_key(secret)), 0o644)
    return secret


def _create(path: Path, text: str, mode: int) -> None:
    try:
        with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "w", encoding="ascii") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; choose a place that can be written") from None
