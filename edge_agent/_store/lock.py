"""One writer for each state folder."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from firmware_bridge._errors import InputError


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Locks the folder itself, which needs no room on the disk and ends with the process, however that ends."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}; give a folder that can hold the state") from None
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"{folder}: another process is using this state; stop it, or give another folder"
            ) from None
        yield
    finally:
        os.close(descriptor)
