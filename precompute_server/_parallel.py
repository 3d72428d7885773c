"""Run independent jobs in local processes or on a Dask cluster. Results come in order, so either gives the same."""

import argparse
import multiprocessing
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from typing import Any

from firmware_bridge._errors import InputError, RotorwatchError

Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]
"""Like the built-in `map`, which is one. The function and its arguments must be picklable."""


def add_scheduler(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--scheduler", metavar="ADDRESS", help="a Dask scheduler; default: local processes")


@contextmanager
def workers(scheduler: str | None) -> Iterator[Mapper]:
    if scheduler is None:
        yield _local_map
        return
    try:
        from distributed import Client
    except ModuleNotFoundError:
        raise RotorwatchError("--scheduler needs Dask; install the `cluster` extra: pip install '.[cluster]'") from None
    try:
        client = Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError):
        raise InputError(f"--scheduler {scheduler}: no Dask scheduler answers; give it as tcp://HOST:PORT") from None
    with client:
        yield client.get_executor(pure=False).map


def _local_map(function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
    jobs = list(items)
    if len(jobs) < 2:
        yield from map(function, jobs)
        return
    # Forking a process that has threads, as the server does, can copy a held lock.
    with ProcessPoolExecutor(min(len(jobs), os.cpu_count() or 1), multiprocessing.get_context("spawn")) as pool:
        yield from pool.map(function, jobs)
