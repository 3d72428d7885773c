"""From a model file to a table file."""

import os
from pathlib import Path
from typing import NamedTuple

from firmware_bridge._errors import InputError, RotorwatchError


class BuildSummary(NamedTuple):
    table: str
    mechanisms: int
    trajectories: int
    bytes: int
    computed: int
    """Sub-problems that were solved. Those that the cache held are `reused`."""
    reused: int
    interpolation_error: dict[str, float]
    """The worst, in percent: `condition_pct` and `life_pct`."""


def build_table(model_path: str | os.PathLike[str], table_path: str | os.PathLike[str]) -> str:
    """Pre-compute a model's table, write it, and give its hash.

    Raises InputError, or RotorwatchError without the `ground` extra.
    """
    try:
        return build(Path(model_path), Path(table_path)).table
    except ModuleNotFoundError as error:
        cure = "install the `ground` extra. In Rotorwatch's source folder, run: pip install '.[ground]'"
        raise RotorwatchError(f"build_table needs {error.name}; {cure}") from error


def build(model: Path, output: Path) -> BuildSummary:
    # Every command imports this module, before it has limited numpy's threads or can explain a missing extra.
    from edge_agent._store.files import write_atomically
    from edge_agent._table.file import from_bytes, to_bytes
    from precompute_server._model.builder import compute_table
    from precompute_server._model.cache import Cache, default_folder
    from precompute_server._model.reader import read_model

    if "\0" in f"{model}{output}":
        raise InputError("a path holds a NUL character; remove it")
    if os.path.realpath(output) == os.path.realpath(model):
        raise InputError(f"{output}: is the model itself; give the table another name")
    cache = Cache(default_folder())
    data = to_bytes(compute_table(read_model(model), cache))
    cache.trim()
    table = from_bytes(data, str(model))
    try:
        write_atomically(output, data)
    except OSError as error:
        raise InputError(f"{output}: {error.strerror}; choose a place that can be written") from None
    sizes = len(table.mechanisms), table.draw_count, len(data)
    return BuildSummary(table.digest, *sizes, cache.computed, cache.reused, table.notes["accuracy"])
