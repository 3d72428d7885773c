"""`edge-agent replay`: flight logs through the pipeline that runs live."""

import argparse
import json
import sys
from pathlib import Path

from edge_agent._cli.options import add_json, add_table_and_config
from edge_agent._config import read_config
from edge_agent._replay import find_logs, import_logs, opened_state
from edge_agent._schema.codec import topic
from edge_agent._schema.messages import Event, Flight, Health, Report
from edge_agent._schema.text import describe_event, describe_flight, describe_health
from edge_agent._table.file import load
from firmware_bridge._intake import printable
from firmware_bridge._logs import format_names


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("logs", nargs="+", type=Path, metavar="LOG", help=f"{format_names()} files, or folders")
    parser.add_argument("--state", type=Path, metavar="DIR", help="add the logs to this vehicle's history")
    add_table_and_config(parser)
    add_json(parser)


def run(arguments: argparse.Namespace) -> None:
    table, config = load(arguments.table), read_config(arguments.config)
    logs = find_logs(arguments.logs, config)
    places = {log.path: f"[{number}/{len(logs)}]" for number, log in enumerate(logs, 1)}
    screen = _Screen(arguments.json, places)
    with opened_state(arguments.state, table, bool(arguments.table), config) as (state, start):
        for path, item in import_logs(logs, state, start, config):
            if isinstance(item, bool):
                screen.finish_log(path, item)
            else:
                screen.show(path, item)
        screen.finish(start().pipeline.health())


class _Screen:
    def __init__(self, as_json: bool, places: dict[Path, str]) -> None:
        self._as_json = as_json
        self._places = places
        self._progress = sys.stderr.isatty() and not (as_json and sys.stdout.isatty())
        self._events: list[str] = []
        self._flights: dict[Path, list[str]] = {}
        self._shown = False

    def show(self, path: Path, message: Report) -> None:
        self._shown = True
        if self._as_json:
            _print_json(message)
        elif isinstance(message, Event):
            self._events.append(describe_event(message))
        elif isinstance(message, Flight):
            self._flights.setdefault(path, []).append(describe_flight(message))
        if self._progress and isinstance(message, Health) and message.t % 20 == 0:
            place = printable(f"{self._places[path]} {path.name[-40:]}")
            print(f"\r\x1b[K{place}: {message.t:.0f} s", end="", file=sys.stderr, flush=True)

    def finish_log(self, path: Path, new: bool) -> None:
        if self._progress:
            print("\r\x1b[K", end="", file=sys.stderr)
        note = "" if new else ": counted already, so skipped"
        heading = printable(f"{self._places[path]} {path}{note}", 600)
        print(heading, *self._events, sep="\n", file=sys.stderr if self._as_json else sys.stdout, flush=True)
        self._events = []
        if new:
            self._flights.setdefault(path, ["Never armed, so no flight."])

    def finish(self, health: Health) -> None:
        if self._as_json:
            if not self._shown:
                _print_json(health)
            return
        print("", describe_health(health.to_dict(), current=False), "", sep="\n")
        for path, flights in self._flights.items():
            for flight in flights:
                print(f"{printable(path.name)}: {flight}")


def _print_json(message: Report) -> None:
    print(json.dumps({"topic": topic("replay", message.topic), "payload": message.to_dict()}))
