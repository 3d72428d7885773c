"""`ground-station record`: send a vehicle a signed maintenance record."""

import argparse
import secrets
import time
from pathlib import Path

from edge_agent._pipeline.records import add_record, read_record, record_fields
from edge_agent._updates.signing import SECRET, read_key
from edge_agent._updates.wire import Order
from precompute_server._releases.manifests import next_number, sign
from precompute_server._releases.sender import add_delivery, chosen_vehicles, conclude, sender_for


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_record(parser)
    parser.add_argument("--key", required=True, type=Path, metavar="NAME.key")
    add_delivery(parser)


def run(arguments: argparse.Namespace) -> None:
    fields, vehicles, secret = record_fields(arguments), chosen_vehicles(arguments), read_key(arguments.key, SECRET)
    read_record(fields, None)
    with sender_for(arguments, vehicles) as sender:
        orders = [Order(vehicle, next_number(time.time(), []), secrets.token_hex(8), fields) for vehicle in vehicles]
        deliveries = {order.vehicle: (f"in/order/{order.id}", sign(order, secret)) for order in orders}
        results = sender.deliver(deliveries, arguments.wait)
    conclude(results, arguments.json)
