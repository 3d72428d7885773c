"""`ground-station structure`: what causes what, from health records."""

import argparse
import json
from pathlib import Path

from precompute_server._fleet.reader import reading
from precompute_server._reliability.records import fleet_records, read_records
from precompute_server._reliability.structure import learn_structure, read_arc


def add_arguments(parser: argparse.ArgumentParser) -> None:
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("records", nargs="?", type=Path, metavar="RECORDS.csv", help="a column for each variable")
    source.add_argument("--state", type=Path, metavar="DIR", help="use the alarms of the flights that `serve` stored")
    parser.add_argument("--require", action="append", default=[], metavar="A:B", help="A is a direct cause of B")
    parser.add_argument("--forbid", action="append", default=[], metavar="A:B", help="A is not a direct cause of B")
    parser.add_argument("--json", action="store_true")


def run(arguments: argparse.Namespace) -> None:
    if arguments.state:
        with reading(arguments.state) as fleet:
            records = fleet_records(fleet, str(arguments.state))
    else:
        records = read_records(arguments.records)
    required = [read_arc(records, "--require", text) for text in arguments.require]
    forbidden = [read_arc(records, "--forbid", text) for text in arguments.forbid]
    found = learn_structure(records, required, forbidden)
    if arguments.json:
        print(json.dumps(found))
        return
    lines = [f"{a} -> {b}{'  (required)' if (a, b) in required else ''}" for a, b in found["arcs"]]
    lines += [f"{a} -- {b}  (direction unknown)" for a, b in found["undirected"]]
    print("\n".join(lines) or "No links found.")
    print(f"From {found['rows']} rows; {found['incomplete_rows']} more had empty cells.")
    if found["binned"]:
        print(f"Cut into thirds: {', '.join(found['binned'])}.")
    for name, reason in found["left_out"].items():
        print(f"Left out: {name} {reason}.")
