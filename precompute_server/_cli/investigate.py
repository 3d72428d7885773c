"""`ground-station investigate`: carry on from an alarm's diagnosis with bench tests."""

import argparse
import hashlib
import json
from functools import partial
from pathlib import Path
from typing import Any

from edge_agent._cli.options import add_json
from edge_agent._mqtt.broker import add_broker
from edge_agent._schema.text import describe_diagnosis
from edge_agent._table.file import load_bytes
from edge_agent._updates.signing import SECRET, read_key
from firmware_bridge._errors import InputError
from firmware_bridge._intake import printable
from precompute_server._feedback.tables import find_table
from precompute_server._fleet.reader import Event, reading
from precompute_server._fleet.troubleshooting import follow_up
from precompute_server._fleet.validation import mapping
from precompute_server._releases.bench import Told, not_told, tell
from precompute_server._releases.sender import sender_for
from precompute_server._views.causes import believed_causes


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--state", required=True, type=Path, metavar="DIR", help="the server's folder")
    parser.add_argument("--vehicle", required=True, metavar="ID")
    parser.add_argument("--event", metavar="ID", help="default: the vehicle's latest alarm that has a diagnosis")
    parser.add_argument("--result", action="append", default=[], metavar="TEST=pass|fail", help="it is remembered")
    parser.add_argument("--table", type=Path, metavar="FILE", help="the vehicle's table, if the server lacks it")
    parser.add_argument("--key", type=Path, metavar="NAME.key", help="with --broker, the vehicle is told each result")
    parser.add_argument("--wait", type=int, default=15, metavar="SECONDS", help="for its answer; default: %(default)s")
    add_broker(parser, required=False)
    add_json(parser)


def run(arguments: argparse.Namespace) -> None:
    if bool(arguments.key) != bool(arguments.broker):
        raise InputError("--key and --broker go together; give both to tell the vehicle, or neither")
    secret = arguments.key and read_key(arguments.key, SECRET)
    entered = {test: result for test, _, result in (text.partition("=") for text in arguments.result)}
    with reading(arguments.state) as fleet:
        events = list(fleet.events(arguments.vehicle, id=arguments.event, newest=10_000))
        event = next((event for event in events if arguments.event or "diagnosis" in event.payload), None)
        if event is None:
            raise InputError(f"{arguments.vehicle}: has no such alarm; `ground-station export events` lists them")
        digest = mapping(event.payload.get("diagnosis")).get("table")
        table, _ = find_table(arguments.state, digest, load_bytes(arguments.table))
        diagnosis = follow_up(arguments.state, fleet, event, table, entered)
        believed = believed_causes(fleet, event, diagnosis, table)
        send = partial(_send, arguments, secret, event)
        told = {
            test: tell(fleet, event, table, (test, result), send) if secret else not_told("give --key and --broker")
            for test, result in entered.items()
        }
    if arguments.json:
        delivery = {test: outcome._asdict() for test, outcome in told.items()}
        print(json.dumps({"event": event.payload["id"], **diagnosis, "believed": believed, "delivery": delivery}))
        return
    done = [
        f"Done: {test} {result}ed. {told[test].sentence if test in told else ''}".strip()
        for test, result in diagnosis["bench"].items()
    ]
    causes = describe_diagnosis(diagnosis | {"causes": believed or diagnosis["causes"]})
    for line in (f"{event.payload['id']}: {event.payload['message']}", *done, *causes):
        print(printable(line, 600))


def _send(arguments: argparse.Namespace, secret: bytes, event: Event, record: dict[str, Any]) -> Told:
    # Its id is the same each time, so that running the command again does not queue the result twice.
    identity = hashlib.sha256(f"{event.payload['id']} {record['test']}".encode()).hexdigest()[:16]
    with sender_for(arguments, [event.vehicle]) as sender:
        [answer] = sender.order(identity, {event.vehicle: record}, secret, arguments.wait)
    if answer["outcome"] == "refused":
        return not_told(answer["message"].rstrip("."))
    queued = answer["outcome"] == "queued"
    return Told(True, f"It is queued for the vehicle. {answer['message']}" if queued else "The vehicle was told.")
