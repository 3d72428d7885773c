"""`edge-agent replay`: flight logs through the pipeline that runs live."""

import argparse
import json
from collections.abc import Callable, Iterator
from contextlib import closing
from itertools import islice
from pathlib import Path

from edge_agent._commands.options import add_json, add_table_and_config
from edge_agent._config import Config, read_config
from edge_agent._describe import describe_event, describe_flight, describe_health
from edge_agent._messages import Message, topic
from edge_agent._monitor.monitor import Monitor
from edge_agent._store.keeper import Keeper
from edge_agent._store.state import State
from edge_agent._table.file import load
from firmware_bridge._logs import read_log

_BATCH = 2000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("logs", nargs="+", type=Path, metavar="LOG")
    parser.add_argument("--state", type=Path, metavar="DIR", help="add the logs to this vehicle's history")
    add_table_and_config(parser)
    add_json(parser)


def run(arguments: argparse.Namespace) -> None:
    import tempfile

    table, config = load(arguments.table), read_config(arguments.config)
    with tempfile.TemporaryDirectory() as scratch, closing(State(arguments.state or Path(scratch))) as state:
        for path in arguments.logs:
            keeper = Keeper(state, table, config, live=False)
            for message in _replay(path, config, keeper.monitor, keeper.drain):
                if arguments.json:
                    print(json.dumps({"topic": topic("replay", message.topic), "payload": message.payload}))
                elif message.topic != "health":
                    print((describe_event if message.topic == "event" else describe_flight)(message.payload))
            keeper.save()
        if not arguments.json:
            print(describe_health(keeper.monitor.health()))


def _replay(path: Path, config: Config, monitor: Monitor, drain: Callable[[], list[Message]]) -> Iterator[Message]:
    samples = read_log(path, config.bridge)
    while batch := list(islice(samples, _BATCH)):
        monitor.feed(batch)
        yield from drain()
    monitor.finish("log_ended")
    yield from drain()
