"""`ground-station approve`: list the tables that the server has worked out, or decide on one."""

import argparse
import json
from contextlib import closing
from pathlib import Path

from edge_agent._cli.options import add_json
from firmware_bridge._errors import InputError
from firmware_bridge._intake import printable
from precompute_server._feedback.proposals import Proposals
from precompute_server._fleet.reader import reading

_SHOWN = 10


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("number", type=int, nargs="?", help="the table to push; without it, they are listed")
    parser.add_argument("--reject", action="store_true", help="discard it instead")
    parser.add_argument("--state", required=True, type=Path, metavar="DIR", help="the server's folder")
    add_json(parser)


def run(arguments: argparse.Namespace) -> None:
    if arguments.reject and arguments.number is None:
        raise InputError("--reject: give the table's number too; `ground-station approve` alone lists them")
    with reading(arguments.state), closing(Proposals(arguments.state)) as proposals:
        if arguments.number is not None:
            proposals.decide(arguments.number, not arguments.reject)
        shown = [proposal for proposal in proposals.all() if arguments.number in (None, proposal.id)]
    if arguments.json:
        print(json.dumps({"tables": [proposal._asdict() for proposal in shown]}))
        return
    for proposal in shown[:_SHOWN]:
        table = f"table {proposal.digest[:12]}" if proposal.digest else "no table"
        print(f"{proposal.id}: {proposal.status}, {table} for {proposal.vehicle or 'the fleet'}")
        for finding in proposal.report["findings"]:
            print(printable(f"    {finding['sentence']}", 600))
    if not shown:
        print("The server has not worked out a table yet.")
    elif arguments.number is not None and not arguments.reject:
        print("A running `ground-station serve --key` pushes it.")
