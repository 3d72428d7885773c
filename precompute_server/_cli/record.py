"""`ground-station record`: send a vehicle a signed maintenance record."""

import argparse
import secrets
from pathlib import Path

from edge_agent._pipeline.records import add_record, read_record, record_fields
from edge_agent._updates.signing import SECRET, read_key
from precompute_server._releases.records import fitted
from precompute_server._releases.sender import add_delivery, chosen_vehicles, conclude, sender_for


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_record(parser)
    parser.add_argument("--key", required=True, type=Path, metavar="NAME.key")
    add_delivery(parser)


def run(arguments: argparse.Namespace) -> None:
    fields, vehicles, secret = record_fields(arguments), chosen_vehicles(arguments), read_key(arguments.key, SECRET)
    read_record(fields, None)
    with sender_for(arguments, vehicles) as sender:
        records = {vehicle: fitted(fields, sender.heard(vehicle, "status")) for vehicle in vehicles}
        bodies = {vehicle: body for vehicle, (body, _) in records.items()}
        results = sender.order(secrets.token_hex(8), bodies, secret, arguments.wait)
    for result in results:
        if caveat := records[result["vehicle"]][1]:
            result["message"] += f" {caveat}"
    conclude(results, arguments.json)
