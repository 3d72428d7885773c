"""`edge-agent run`: the daemon."""

import argparse
import signal
import threading
from contextlib import ExitStack, closing
from pathlib import Path

from edge_agent._commands.options import add_source, add_table_and_config, source_specs
from edge_agent._config import read_config
from edge_agent._describe import describe_event
from edge_agent._messages import checked_vehicle
from edge_agent._mqtt.broker import parse_broker
from edge_agent._mqtt.publisher import Publisher
from edge_agent._pilot import PilotTexts
from edge_agent._store.keeper import Keeper
from edge_agent._store.state import State
from edge_agent._table.file import load
from firmware_bridge._links import open_sources


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_source(parser)
    parser.add_argument("--broker", required=True, metavar="URL", help="mqtt://HOST:PORT or mqtts://HOST:PORT")
    parser.add_argument("--vehicle", required=True, metavar="ID", help="this vehicle's name in topics")
    parser.add_argument("--state", required=True, type=Path, metavar="DIR", help="where wear and history are kept")
    add_table_and_config(parser)


def run(arguments: argparse.Namespace) -> None:
    vehicle, broker = checked_vehicle(arguments.vehicle), parse_broker(arguments.broker)
    table, config = load(arguments.table), read_config(arguments.config)
    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop.set())
    with ExitStack() as stack:
        source = open_sources(source_specs(arguments, config), config.bridge)
        stack.callback(source.close)
        keeper = Keeper(stack.enter_context(closing(State(arguments.state))), table, config, live=True)
        publisher = stack.enter_context(closing(Publisher(broker, vehicle, table.digest, config.json_payloads)))
        pilot, stopping = PilotTexts(), False
        while not stopping:
            keeper.monitor.feed(source.poll(0.1))
            keeper.monitor.advance(source.now())
            if stopping := stop.is_set():
                keeper.monitor.finish("stopped")
            for message in keeper.drain():
                publisher.publish(message)
                if message.topic == "event":
                    print(describe_event(message.payload), flush=True)
                    pilot.hear(message.payload)
            if config.pilot_texts and (text := pilot.due(source.now())):
                source.say(*text)
        keeper.save()
