"""`ground-station diagnose`: rank the faults of a D-matrix given test results, and propose the next test."""

import argparse
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from edge_agent._cli.options import add_json
from firmware_bridge._errors import InputError
from firmware_bridge._intake import printable
from precompute_server._reliability.ctbn.effects import read_effects
from precompute_server._reliability.ctbn.posterior import SAMPLES, infer
from precompute_server._reliability.ctbn.reader import MAX_HOURS, read_evidence, read_network
from precompute_server._reliability.ctbn.report import matrices, report

_LEAST_SAMPLES, _MOST_SAMPLES = 100, 200_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "dmatrix", type=Path, metavar="DMATRIX.csv", help="a row for each fault, a column for each test"
    )
    parser.add_argument("--at", required=True, type=float, metavar="HOURS", help="the time to ask about")
    result = "TEST=pass|fail@HOURS[-HOURS]"
    parser.add_argument("--evidence", action="append", default=[], metavar=result, help="a result; repeat for more")
    parser.add_argument("--effects", type=Path, metavar="TREE.toml", help="a fault tree above the faults")
    parser.add_argument("--matrices", action="store_true", help="also show the intensity matrices")
    parser.add_argument("--samples", type=int, default=SAMPLES, help="for networks too large to solve exactly")
    add_json(parser)


def run(arguments: argparse.Namespace) -> None:
    if not 0 <= arguments.at <= MAX_HOURS:
        raise InputError(f"--at: is {arguments.at:g}; give hours from 0 to {MAX_HOURS:g}")
    if not _LEAST_SAMPLES <= arguments.samples <= _MOST_SAMPLES:
        raise InputError(f"--samples: is {arguments.samples}; give {_LEAST_SAMPLES} to {_MOST_SAMPLES}")
    network = read_network(arguments.dmatrix)
    evidence = read_evidence(arguments.evidence, network.matrix.tests)
    gates = read_effects(arguments.effects, network.matrix.faults) if arguments.effects else []
    # The products are small: threads only wait for each other.
    with threadpool_limits(1):
        posterior = infer(network, evidence, arguments.at, arguments.samples)
        answer = report(network, posterior, evidence, arguments.at, gates)
    if arguments.matrices:
        answer["matrices"] = matrices(network)
    print(json.dumps(answer) if arguments.json else "\n".join(printable(line, 2000) for line in _lines(answer)))


def _lines(answer: dict[str, Any]) -> Iterator[str]:
    yield f"At {answer['at_hours']:g} h ({answer['method']})"
    for key, title in (("faults", "Faults"), ("effects", "Effects"), ("tests", "Chance that each test fails")):
        if answer[key]:
            yield f"{title}:"
        for name, chance in answer[key].items():
            error = answer["standard_errors"].get(name) if key != "tests" else None
            yield f"  {chance:<10.5g} {name}" + (f" (± {error:.2g})" if error else "")
    for group in answer["ambiguity_groups"]:
        yield f"No test tells apart: {', '.join(group)}"
    if answer["undetectable"]:
        yield f"No test detects: {', '.join(answer['undetectable'])}"
    test = answer["next_test"]
    yield f"Next test: {test} ({answer['information_bits'][test]:.2g} bits)" if test else "No further test helps."
    for entries in answer.get("matrices", {}).values():
        for entry in entries:
            given = f" given {', '.join(entry['given']) or 'no fault'}" if "given" in entry else ""
            rows = "; ".join(" ".join(f"{rate:.7g}" for rate in row) for row in entry["matrix"])
            yield f"Q per hour of {entry['name']}{given}: [{rows}]"
    for warning in answer["warnings"]:
        yield f"Warning: {warning}"
