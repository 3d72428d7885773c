"""`ground-station investigate`: carry on from an alarm's diagnosis with bench tests."""

import argparse
import json
from pathlib import Path

from edge_agent._cli.options import add_json
from edge_agent._schema.text import describe_diagnosis
from edge_agent._table.file import load_bytes
from firmware_bridge._errors import InputError
from firmware_bridge._intake import printable
from precompute_server._feedback.tables import find_table
from precompute_server._fleet.reader import reading
from precompute_server._fleet.troubleshooting import follow_up
from precompute_server._fleet.validation import mapping


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--state", required=True, type=Path, metavar="DIR", help="the server's folder")
    parser.add_argument("--vehicle", required=True, metavar="ID")
    parser.add_argument("--event", metavar="ID", help="default: the vehicle's latest alarm that has a diagnosis")
    parser.add_argument("--result", action="append", default=[], metavar="TEST=pass|fail", help="it is remembered")
    parser.add_argument("--table", type=Path, metavar="FILE", help="the vehicle's table, if the server lacks it")
    add_json(parser)


def run(arguments: argparse.Namespace) -> None:
    with reading(arguments.state) as fleet:
        events = fleet.events(arguments.vehicle, id=arguments.event, newest=10_000)
        event = next((event for event in events if arguments.event or "diagnosis" in event.payload), None)
    if event is None:
        raise InputError(f"{arguments.vehicle}: has no such alarm; `ground-station export events` lists them")
    digest = mapping(event.payload.get("diagnosis")).get("table")
    table, _ = find_table(arguments.state, digest, load_bytes(arguments.table))
    entered = {test: result for test, _, result in (text.partition("=") for text in arguments.result)}
    diagnosis = follow_up(arguments.state, event, table, entered)
    if arguments.json:
        print(json.dumps({"event": event.payload["id"], **diagnosis}))
        return
    done = [f"Done: {test} {result}ed." for test, result in diagnosis["bench"].items()]
    for line in (f"{event.payload['id']}: {event.payload['message']}", *done, *describe_diagnosis(diagnosis)):
        print(printable(line, 600))
