"""What both programs share: finding the command, and turning errors into one line and an exit code."""

import argparse
import atexit
import gc
import importlib
import io
import logging
import os
import sys
from typing import NoReturn

from edge_agent._version import VERSION
from firmware_bridge._errors import InputError, RotorwatchError
from firmware_bridge._intake import printable


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see `{self.prog} --help`")


def dispatch(program: str, package: str, commands: dict[str, str], argv: list[str] | None) -> int:
    """Only the chosen command's module is imported, so start-up stays quick and other extras need not be there."""
    if argv is None:
        argv = sys.argv[1:]
        # The process is ours. Samples are many, short-lived and free of cycles: searching them for cycles is waste.
        gc.set_threshold(10_000)
        atexit.register(gc.freeze)
    # Our arrays are small: a pool of BLAS threads would cost memory and start-up time for nothing.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    logging.basicConfig(format=f"{program}: %(message)s")
    parser = _Parser(prog=program, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"rotorwatch {VERSION}")
    choices = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    parsers = {
        name: choices.add_parser(name, help=text, description=text, allow_abbrev=False)
        for name, text in commands.items()
    }
    try:
        if not argv or argv[0] not in commands:
            parser.parse_args(argv)
        command = importlib.import_module(f"{package}.{argv[0]}")
        command.add_arguments(parsers[argv[0]])
        command.run(parser.parse_args(argv))
        sys.stdout.flush()
    except BrokenPipeError:  # As in `| head`.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except ModuleNotFoundError as error:
        return _fail(program, f"this needs {error.name}; {_cure(program, argv[0])}", 1)
    except (RotorwatchError, OSError) as error:
        return _fail(program, str(error), 2 if isinstance(error, InputError) else 1)
    except KeyboardInterrupt:
        return _fail(program, "interrupted", 1)
    return 0


def _cure(program: str, command: str) -> str:
    if program == "edge-agent":
        return "the installation is incomplete. In Rotorwatch's source folder, run: pip install ."
    extra = "causal" if command == "structure" else "ground"  # `causal` includes `ground`: one step, not two.
    return f"install the `{extra}` extra. In Rotorwatch's source folder, run: pip install '.[{extra}]'"


def _fail(program: str, message: str, code: int) -> int:
    print(f"{program}: {printable(message, 1000)}", file=sys.stderr)
    return code
