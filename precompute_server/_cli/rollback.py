"""`ground-station rollback`."""

import argparse
from pathlib import Path

from edge_agent._updates.signing import SECRET, read_key
from precompute_server._releases.manifests import previous_table, rollback_manifest
from precompute_server._releases.sender import add_delivery, chosen_vehicles, conclude, sender_for


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--key", required=True, type=Path, metavar="NAME.key")
    add_delivery(parser)


def run(arguments: argparse.Namespace) -> None:
    vehicles, secret = chosen_vehicles(arguments), read_key(arguments.key, SECRET)
    with sender_for(arguments, vehicles) as sender:
        manifests = []
        for vehicle in vehicles:
            digest = previous_table(vehicle, sender.heard(vehicle, "status"), sender.standing_release(vehicle, secret))
            manifests.append(rollback_manifest(digest, vehicle, sender.next_release(vehicle)))
        results = sender.release(manifests, secret, arguments.wait)
    conclude(results, arguments.json)
