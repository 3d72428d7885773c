"""A serial device on Linux or macOS.

pyserial sets the port up. Reads and writes go straight to the descriptor, because pyserial's own write spins
on a full port even with a zero timeout.
"""

import errno
import os
import stat
import termios
from contextlib import suppress

import serial

from firmware_bridge._errors import InputError
from firmware_bridge._links.source import READ_BYTES

_REASONS = {
    errno.EACCES: "permission denied (add this user to the group dialout)",
    errno.EAGAIN: "another program is using it",
}


class SerialPort:
    """Raises InputError if the path exists and is not a serial device."""

    cure = "Check the cable and the device name; the agent keeps trying."

    def __init__(self, path: str, baud: int) -> None:
        self._path = path
        self._baud = baud
        self._port: serial.Serial | None = None
        try:
            wrong = not stat.S_ISCHR(os.stat(path).st_mode) or not self.open()
        except OSError as error:
            wrong = error.errno == errno.ENOTTY
        # Folders under /dev come and go with their devices. Elsewhere, a missing folder is a mistake.
        if not path.startswith("/dev/") and not os.path.isdir(os.path.dirname(path)) and not os.path.lexists(path):
            raise InputError(f"{path}: no such device, nor a folder for it; give one such as /dev/ttyACM0")
        if wrong:
            raise InputError(f"{path}: not a serial device; give one such as /dev/ttyACM0, or use replay for a log")

    def open(self) -> bool:
        try:
            if self._port is None:
                self._port = serial.Serial(self._path, self._baud, timeout=0, exclusive=True)
        except (OSError, termios.error) as error:
            cause = error.__context__ or error
            number = cause.args[0] if cause.args and isinstance(cause.args[0], int) else errno.EIO
            raise OSError(number, _REASONS.get(number) or os.strerror(number)) from error
        except (ValueError, NotImplementedError) as error:
            raise OSError(errno.EINVAL, f"it cannot run at {self._baud} baud") from error
        return True

    def fileno(self) -> int:
        return self._port.fileno() if self._port else -1

    def read(self) -> bytes:
        try:
            data = os.read(self.fileno(), READ_BYTES)
        except BlockingIOError:
            return b""
        if not data:
            raise OSError(errno.ENODEV, "it was unplugged")
        return data

    def check(self) -> None:
        if os.stat(self._path).st_rdev != os.fstat(self.fileno()).st_rdev:
            raise OSError(errno.ENODEV, "its name now belongs to another device")

    def write(self, data: bytes) -> int:
        return os.write(self.fileno(), data)

    def close(self) -> None:
        port, self._port = self._port, None
        if port is not None:
            with suppress(OSError, termios.error):
                port.reset_output_buffer()  # Or closing waits up to 30 s for a port that does not drain.
            with suppress(OSError):
                port.close()
