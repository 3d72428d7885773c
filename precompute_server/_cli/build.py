"""`ground-station build`."""

import argparse
import json
from pathlib import Path

from edge_agent._cli.options import add_json
from precompute_server._model.api import build


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", type=Path, metavar="MODEL.toml")
    parser.add_argument("-o", "--output", required=True, type=Path, metavar="TABLE.sqlite")
    add_json(parser)


def run(arguments: argparse.Namespace) -> None:
    digest, mechanisms, trajectories, size, computed, reused, error = build(arguments.model, arguments.output)
    if arguments.json:
        counts = {"bytes": size, "computed": computed, "reused": reused}
        print(json.dumps({"table": digest, **counts, "interpolation_error": error}))
        return
    print(f"Wrote {arguments.output}: {mechanisms} mechanisms, {trajectories} trajectories, {size:,} bytes.")
    print(f"Sub-problems: {computed} computed, {reused} reused.")
    print(f"Interpolation error: at most {error['condition_pct']} % in condition, {error['life_pct']} % in life.")
    print(f"Table {digest}")
