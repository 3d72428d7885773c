"""`edge-agent status`: the health payload of a state folder."""

import argparse
import json
from contextlib import closing
from pathlib import Path

from edge_agent._commands.options import add_json, add_table_and_config
from edge_agent._config import read_config
from edge_agent._describe import describe_health
from edge_agent._store.keeper import Keeper
from edge_agent._store.state import FILE_NAME, State
from edge_agent._table.file import load
from firmware_bridge._errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--state", required=True, type=Path, metavar="DIR")
    add_table_and_config(parser)
    add_json(parser)


def run(arguments: argparse.Namespace) -> None:
    if not (arguments.state / FILE_NAME).is_file():
        raise InputError(f"{arguments.state}: holds no agent state; give the folder that `run` or `replay` used")
    with closing(State(arguments.state)) as state:
        health = Keeper(state, load(arguments.table), read_config(arguments.config), live=False).monitor.health()
    print(json.dumps(health) if arguments.json else describe_health(health))
