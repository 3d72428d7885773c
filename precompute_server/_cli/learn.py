"""`ground-station learn`: what the fleet's history says about the model."""

import argparse
import json
from pathlib import Path
from typing import Any

from edge_agent._cli.options import add_json
from edge_agent._store.files import write_atomically
from edge_agent._table.file import SHIPPED, load, to_bytes
from firmware_bridge._errors import InputError
from firmware_bridge._intake import printable
from precompute_server._fleet.history import read_histories
from precompute_server._fleet.reader import reading
from precompute_server._fleet.schema import refuse_as_output
from precompute_server._learning.lesson import Lesson, learn
from precompute_server._parallel import add_scheduler, workers


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--state", required=True, type=Path, metavar="DIR", help="the folder of `serve`")
    parser.add_argument("--table", type=Path, metavar="PRIOR", help="built from a model; default: the shipped table")
    parser.add_argument("-o", "--output", type=Path, metavar="TABLE.sqlite", help="write the learnt table")
    add_scheduler(parser)
    add_json(parser)


def run(arguments: argparse.Namespace) -> None:
    output: Path | None = arguments.output
    if output:
        refuse_as_output(output, arguments.state)
        if output.resolve() == (arguments.table or SHIPPED).resolve():
            raise InputError(f"{output}: that would overwrite the prior; give -o another name")
    prior = load(arguments.table)
    with reading(arguments.state) as fleet:
        histories = read_histories(fleet)
    with workers(arguments.scheduler) as mapper:
        lesson = learn(histories, prior, mapper=mapper)
    written = None
    if output and lesson.table:
        try:
            write_atomically(output, to_bytes(lesson.table))
        except OSError as error:
            raise InputError(f"{output}: {error.strerror}; choose a place that can be written") from None
        written = str(output)
    if arguments.json:
        report = {"findings": lesson.findings, "validation": lesson.validation, "better": lesson.better}
        print(json.dumps({**report, "table": lesson.table and lesson.table.digest, "written": written}))
    else:
        print("\n".join(_lines(lesson, written)))


def _lines(lesson: Lesson, written: str | None) -> list[str]:
    notable = [f for f in lesson.findings if f["informed"] or f["most_probable"] != "nothing_wrong"]
    lines = [printable(line, 400) for finding in notable for line in _finding_lines(finding)]
    if quiet := len(lesson.findings) - len(notable):
        lines.append(f"Too little data on {quiet} of {len(lesson.findings)} mechanisms; --json lists them.")
    if not lesson.findings:
        lines.append("Too little data: the fleet has no flights yet.")
    if lesson.table is None:
        return [*lines, "No table was learnt, and nothing was written."]
    check = lesson.validation
    lines.append(
        f"On {check['parts']} held-out parts the new table {'predicts' if lesson.better else 'does not predict'}"
        f" clearly better: log-likelihood {check['gain']:+.2f} ± {check['gain_error']:.2f} a part."
    )
    return [*lines, f"Wrote {written}: table {lesson.table.digest}" if written else "Give -o to write the table."]


def _finding_lines(finding: dict[str, Any]) -> list[str]:
    counts = "{parts} parts: {failures} failed, {censored} censored; {measurements} measurements".format(**finding)
    scatter = "scatter {p50:.2f} ({p05:.2f} to {p95:.2f})".format(**finding["scatter"])
    sampling = "R-hat {r_hat:.3f}, ESS {ess}".format(**finding) if finding["r_hat"] else "not sampled"
    return [finding["sentence"], f"  {counts}; {scatter}; {sampling}"]
