"""`edge-agent replay`: flight logs through the pipeline that runs live."""

import argparse
import json
import sys
from contextlib import closing, nullcontext
from functools import partial
from pathlib import Path

from edge_agent._cli.options import add_json, add_table_and_config
from edge_agent._config import read_config
from edge_agent._replay import find_logs, import_logs
from edge_agent._schema.codec import Message, topic
from edge_agent._schema.text import describe_event, describe_flight, describe_health
from edge_agent._store.lock import locked
from edge_agent._store.opening import open_checkpointer, plain_errors
from edge_agent._store.state import State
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
    folder = arguments.state
    with locked(folder) if folder else nullcontext(), plain_errors(folder), closing(State(folder)) as state:
        start = partial(open_checkpointer, state, folder, table, bool(arguments.table), config, live=False)
        for path, new in import_logs(logs, state, start, config, screen.show):
            screen.finish_log(path, new)
        screen.finish(Message("health", start().pipeline.health()))


class _Screen:
    def __init__(self, as_json: bool, places: dict[Path, str]) -> None:
        self._as_json = as_json
        self._places = places
        self._progress = sys.stderr.isatty() and not (as_json and sys.stdout.isatty())
        self._events: list[str] = []
        self._flights: dict[Path, list[str]] = {}
        self._shown = False

    def show(self, path: Path, message: Message) -> None:
        self._shown = True
        if self._as_json:
            _print_json(message)
        elif message.topic == "event":
            self._events.append(describe_event(message.payload))
        elif message.topic == "flight":
            self._flights.setdefault(path, []).append(describe_flight(message.payload))
        if self._progress and message.topic == "health" and message.payload["t"] % 20 == 0:
            place = printable(f"{self._places[path]} {path.name[-40:]}")
            print(f"\r\x1b[K{place}: {message.payload['t']:.0f} s", end="", file=sys.stderr, flush=True)

    def finish_log(self, path: Path, new: bool) -> None:
        if self._progress:
            print("\r\x1b[K", end="", file=sys.stderr)
        note = "" if new else ": counted already, so skipped"
        heading = printable(f"{self._places[path]} {path}{note}", 600)
        print(heading, *self._events, sep="\n", file=sys.stderr if self._as_json else sys.stdout, flush=True)
        self._events = []
        if new:
            self._flights.setdefault(path, ["Never armed, so no flight."])

    def finish(self, health: Message) -> None:
        if self._as_json:
            if not self._shown:
                _print_json(health)
            return
        print("", describe_health(health.payload, current=False), "", sep="\n")
        for path, flights in self._flights.items():
            for flight in flights:
                print(f"{printable(path.name)}: {flight}")


def _print_json(message: Message) -> None:
    print(json.dumps({"topic": topic("replay", message.topic), "payload": message.payload}))
