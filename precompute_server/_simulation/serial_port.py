"""A simulated autopilot on a pseudo-terminal, which another program opens as it would a serial port."""

import contextlib
import os
import threading
import time
import tty
from collections.abc import Iterator

from precompute_server._simulation.autopilot import Autopilot

_PAUSE_S = 0.01
_MAX_STEPS_AT_ONCE = 50
_MAX_UNSENT_BYTES = 65_536
"""Covers a reader's short stall. Beyond it frames are lost, as they are on a wire that nobody listens to."""


class SerialPort:
    def __init__(self, autopilot: Autopilot) -> None:
        self.autopilot = autopilot
        self.dropped_frames = 0
        self._unsent = bytearray()
        # Holding the far end open lets readers come and go. Raw mode keeps it from echoing or editing our bytes.
        self._near, self._far = os.openpty()
        tty.setraw(self._far)
        os.set_blocking(self._near, False)
        self.device = os.ttyname(self._far)

    def close(self) -> None:
        os.close(self._near)
        os.close(self._far)

    def ticks(self, speed: float = 1.0) -> Iterator[float]:
        """Play without end at `speed` times real time, yielding the vehicle's time about every 10 ms."""
        vehicle = self.autopilot.vehicle
        origin = time.monotonic() - vehicle.t / speed
        while True:
            self.exchange(until_s=(time.monotonic() - origin) * speed)
            yield vehicle.t
            time.sleep(_PAUSE_S)

    def play(self, speed: float = 1.0, stop: threading.Event | None = None) -> None:
        """Play until the flight is over or `stop` is set."""
        for _ in self.ticks(speed):
            if self.autopilot.vehicle.finished or (stop and stop.is_set()):
                return

    def exchange(self, until_s: float) -> None:
        """Answer requests, and step towards this time of the vehicle's. It never blocks."""
        with contextlib.suppress(BlockingIOError):
            self.autopilot.receive(os.read(self._near, 4096))
        for _ in range(_MAX_STEPS_AT_ONCE):
            if self.autopilot.vehicle.t >= until_s:
                break
            for frame in self.autopilot.step():
                if len(self._unsent) + len(frame) <= _MAX_UNSENT_BYTES:
                    self._unsent += frame
                else:
                    self.dropped_frames += 1
        with contextlib.suppress(BlockingIOError):
            del self._unsent[: os.write(self._near, self._unsent)]
