"""`ground-station predict`."""

import argparse
import json
from pathlib import Path

from edge_agent._cli.options import add_json
from edge_agent._pipeline.memory import DEFAULT_MOTORS
from edge_agent._prognostics.wear import WearState
from edge_agent._schema.text import describe_health
from edge_agent._table.file import load
from firmware_bridge._intake import printable
from firmware_bridge._samples import MAX_MOTORS
from precompute_server._model.profile import predict, read_profile


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("table", type=Path, metavar="TABLE.sqlite")
    parser.add_argument("--profile", required=True, type=Path, metavar="PROFILE.csv", help="`hours`, and factor values")
    motors = range(1, MAX_MOTORS + 1)
    parser.add_argument("--motors", type=int, choices=motors, default=DEFAULT_MOTORS, metavar="N", help="default: 4")
    add_json(parser)


def run(arguments: argparse.Namespace) -> None:
    wear = WearState(load(arguments.table), arguments.motors)
    health = predict(wear, read_profile(arguments.profile, wear.bank))
    if arguments.json:
        print(json.dumps(health))
        return
    print(describe_health(health))
    if health["beyond_table"]:
        print(printable(f"Beyond the table's range, so life is an upper bound: {', '.join(health['beyond_table'])}."))
    print("Mean condition:")
    for name, value in health["condition"].items():
        print(printable(f"  {name:<36} {value:.5f}"))
