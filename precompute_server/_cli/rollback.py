"""`ground-station rollback`."""

import argparse
from pathlib import Path

from edge_agent._updates.signing import SECRET, read_key
from precompute_server._updates.courier import add_delivery, chosen_vehicles, conclude, courier_for
from precompute_server._updates.releases import previous_table, rollback_manifest


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--key", required=True, type=Path, metavar="NAME.key")
    add_delivery(parser)


def run(arguments: argparse.Namespace) -> None:
    vehicles, secret = chosen_vehicles(arguments), read_key(arguments.key, SECRET)
    with courier_for(arguments, vehicles) as courier:
        manifests = []
        for vehicle in vehicles:
            digest = previous_table(
                vehicle, courier.heard(vehicle, "status"), courier.standing_release(vehicle, secret)
            )
            manifests.append(rollback_manifest(digest, vehicle, courier.next_release(vehicle)))
        results = courier.release(manifests, secret, arguments.wait)
    conclude(results, arguments.json)
