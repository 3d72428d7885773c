"""Fly a simulated quadcopter past the real agent, and print its health and events."""

import argparse
import math
import os

from firmware_bridge._errors import InputError, RotorwatchError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--seconds", type=float, metavar="N", help="stop after N seconds (default: after one flight of about 65 s)"
    )
    parser.add_argument(
        "--broker", metavar="URL", help="use this broker, mqtt[s]://HOST:PORT (default: an embedded one on loopback)"
    )
    parser.add_argument("--no-browser", action="store_true", help="no effect: the demo prints text and opens no page")
    parser.add_argument("--port", type=int, metavar="N", help="no effect: the demo serves no page")


def run(arguments: argparse.Namespace) -> None:
    if arguments.seconds is not None and not 0 < arguments.seconds < math.inf:
        raise InputError(f"--seconds {arguments.seconds:g}: give a number above 0")
    if arguments.port is not None and not 0 <= arguments.port <= 65535:
        raise InputError(f"--port {arguments.port}: give a number from 0 to 65535")
    if os.name != "posix":
        raise RotorwatchError("the demo needs a pseudo-terminal; run it on Linux, macOS or WSL")
    # Imported here so that --help needs neither the broker nor the simulator.
    from precompute_server._demo.session import run_demo

    run_demo(arguments.seconds, arguments.broker)
