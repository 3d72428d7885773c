"""Results of sub-problems, kept by what they were computed from, within a build and between builds."""

import contextlib
import hashlib
import os
import tempfile
import zipfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import scipy

from edge_agent._table.records import Floats
from edge_agent._version import VERSION

_MAX_FILES = 2000


def default_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "rotorwatch"


class Cache:
    """A folder that is damaged, full or read-only only costs time."""

    def __init__(self, folder: Path | None = None) -> None:
        self._folder = folder
        self._known: dict[str, Floats] = {}
        self.computed = 0
        self.reused = 0

    def get(self, problem: tuple[object, ...], solve: Callable[[], Floats]) -> Floats:
        """`problem` must state everything that the result depends on."""
        parts = [part.tobytes() if isinstance(part, np.ndarray) else part for part in problem]
        key = hashlib.sha256(repr((VERSION, scipy.__version__, parts)).encode()).hexdigest()
        result = self._known[key] if key in self._known else self._read(key)
        if result is None:
            result = solve()
            self.computed += 1
            self._write(key, result)
        else:
            self.reused += 1
        self._known[key] = result
        return result

    def trim(self) -> None:
        """Drop the oldest results beyond the limit."""
        if self._folder:
            with contextlib.suppress(OSError):
                for path in sorted(self._folder.glob("*.npz"), key=os.path.getmtime)[:-_MAX_FILES]:
                    path.unlink()

    def _read(self, key: str) -> Floats | None:
        if self._folder:
            with (
                contextlib.suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile),
                np.load(self._folder / f"{key}.npz") as archive,  # A zip file, so its checksum finds damage.
            ):
                return np.asarray(archive["result"], float)
        return None

    def _write(self, key: str, result: Floats) -> None:
        if self._folder:
            with contextlib.suppress(OSError):
                self._folder.mkdir(parents=True, exist_ok=True)
                with tempfile.NamedTemporaryFile(dir=self._folder, suffix=".npz", delete=False) as file:
                    np.savez(file, result=result)
                os.replace(file.name, self._folder / f"{key}.npz")
