"""`ground-station fit`."""

import argparse
import json
import math
from pathlib import Path

from edge_agent._cli.options import add_json
from edge_agent._store.files import write_atomically
from firmware_bridge._errors import InputError
from precompute_server._learning.degradation.fitting import fit_paths
from precompute_server._learning.degradation.paths import read_paths
from precompute_server._learning.degradation.report import describe, summarise


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("history", type=Path, metavar="HISTORY.csv", help="columns: unit, time, value")
    parser.add_argument("--threshold", required=True, type=float, metavar="X", help="the value that ends a life")
    parser.add_argument("--predict", type=Path, metavar="UNITS.csv", help="the readings so far of units in service")
    parser.add_argument("-o", "--output", type=Path, metavar="TABLE.sqlite", help="keep the table")
    add_json(parser)


def run(arguments: argparse.Namespace) -> None:
    output: Path | None = arguments.output
    if not math.isfinite(arguments.threshold):
        raise InputError(f"--threshold: {arguments.threshold} is not a level; give a number")
    if output and any(path and output.resolve() == path.resolve() for path in (arguments.history, arguments.predict)):
        raise InputError(f"{output}: holds the readings; give the table another name")
    history = read_paths(arguments.history)
    units = read_paths(arguments.predict) if arguments.predict else {}
    try:
        fit = fit_paths(list(history.values()), arguments.threshold)
    except ValueError as error:
        raise InputError(f"{arguments.history}: {error}") from None
    summary = summarise(fit, units)
    if output:
        try:
            write_atomically(output, fit.data)
        except OSError as error:
            raise InputError(f"{output}: {error.strerror}; choose a place that can be written") from None
    print(json.dumps(summary) if arguments.json else describe(summary))
