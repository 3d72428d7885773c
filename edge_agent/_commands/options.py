"""Flags that several commands take."""

import argparse
from pathlib import Path


def add_table_and_config(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--table", type=Path, metavar="FILE", help="default: the shipped table")
    parser.add_argument("--config", type=Path, metavar="FILE", help="default: detect all that can be detected")


def add_source(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--source", required=True, help="a serial device, udpin:HOST:PORT or tcp:HOST:PORT")
    parser.add_argument("--baud", type=int, default=115200, metavar="N", help="default: %(default)s")
    parser.add_argument("--protocol", choices=("mavlink",), default="mavlink", help="default: %(default)s")


def add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print only JSON")
