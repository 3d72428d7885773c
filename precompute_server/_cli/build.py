"""`ground-station build`."""

import argparse
import json
from pathlib import Path

from edge_agent._cli.options import add_json
from edge_agent._store.files import write_atomically
from edge_agent._table.file import from_bytes, to_bytes
from firmware_bridge._errors import InputError
from precompute_server._model.builder import build_table
from precompute_server._model.cache import Cache, default_folder
from precompute_server._model.reader import read_model


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", type=Path, metavar="MODEL.toml")
    parser.add_argument("-o", "--output", required=True, type=Path, metavar="TABLE.sqlite")
    add_json(parser)


def run(arguments: argparse.Namespace) -> None:
    output: Path = arguments.output
    if output.resolve() == arguments.model.resolve():
        raise InputError(f"{output}: is the model itself; give the table another name")
    cache = Cache(default_folder())
    data = to_bytes(build_table(read_model(arguments.model), cache))
    cache.trim()
    table = from_bytes(data, str(arguments.model))
    try:
        write_atomically(output, data)
    except OSError as error:
        raise InputError(f"{output}: {error.strerror}; choose a place that can be written") from None
    error_pct = table.notes["accuracy"]
    if arguments.json:
        counts = {"bytes": len(data), "computed": cache.computed, "reused": cache.reused}
        print(json.dumps({"table": table.digest, **counts, "interpolation_error": error_pct}))
        return
    print(f"Wrote {output}: {len(table.mechanisms)} mechanisms, {table.draw_count} trajectories, {len(data):,} bytes.")
    print(f"Sub-problems: {cache.computed} computed, {cache.reused} reused.")
    print(
        f"Interpolation error: at most {error_pct['condition_pct']} % in condition, {error_pct['life_pct']} % in life."
    )
    print(f"Table {table.digest}")
