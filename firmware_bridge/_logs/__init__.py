"""Log files, recognised by their content. Each format is one module with the two functions of `_Format`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Protocol

from firmware_bridge._errors import InputError
from firmware_bridge._logs import csv_log, dataflash, tlog, ulog
from firmware_bridge._options import BridgeOptions
from firmware_bridge._samples import Sample

_HEAD_BYTES = 65536


class _Format(Protocol):
    def recognises(self, head: bytes) -> bool: ...

    def read(self, path: Path, options: BridgeOptions) -> Iterator[Sample]: ...


# Tried in order. A .tlog has no signature, so formats that have one go before it.
_FORMATS: dict[str, _Format] = {"ArduPilot .bin": dataflash, "PX4 .ulg": ulog, "MAVLink .tlog": tlog, "CSV": csv_log}


def read_log(path: Path, options: BridgeOptions) -> Iterator[Sample]:
    """Streams a log's samples. Raises InputError at once for a missing, empty or foreign file."""
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: not a file; name a flight log")
        with path.open("rb") as file:
            head = file.read(_HEAD_BYTES)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; check the name and the permissions") from error
    if not head:
        raise InputError(f"{path}: the file is empty; copy the log again")
    for log_format in _FORMATS.values():
        if log_format.recognises(head):
            return log_format.read(path, options)
    raise InputError(f"{path}: not a flight log that can be read; give one of: {', '.join(_FORMATS)}")
