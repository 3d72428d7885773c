"""Finds ten-byte frames in a stream that has no start byte.

One random window in 256 passes the CRC, so the framer locks on only after several believable frames in a row.
"""

import struct
from typing import NamedTuple

from firmware_bridge._normalise.crc8 import Crc8

FRAME_BYTES = 10
LOCK_FRAMES = 3

_LAYOUT = struct.Struct(">BHHHH")
_crc = Crc8(0x07)
# Assumed limits of these ESCs: one empty cell to 24 full ones.
_VOLTAGE_RANGE_V = (2.5, 101.0)
_HIGHEST_CURRENT_A = 500.0
_HOTTEST_C = 200
_COLDEST_C = -40


class Frame(NamedTuple):
    """A sensor that the ESC lacks reads 0."""

    temperature_c: float
    voltage_v: float
    current_a: float
    electrical_rpm: float


class Framer:
    def __init__(self) -> None:
        self.pending = b""
        self._locked = False

    def feed(self, data: bytes) -> list[Frame]:
        data, start = self.pending + data, 0
        frames = []
        while len(data) - start >= FRAME_BYTES * (1 if self._locked else LOCK_FRAMES):
            frame = _decode(data[start : start + FRAME_BYTES])
            if frame is not None and (self._locked or _aligned(frame, data[start : start + FRAME_BYTES * LOCK_FRAMES])):
                frames.append(frame)
                self._locked, start = True, start + FRAME_BYTES
            else:
                self._locked, start = False, start + 1
        self.pending = data[start:]
        return frames


def _decode(window: bytes) -> Frame | None:
    if _crc(window) or not any(window[:3]):  # Zeros pass the CRC, and a wire that is held low gives them.
        return None
    degrees, centivolts, centiamps, _, hundreds = _LAYOUT.unpack_from(window)
    # AM32 writes the temperature signed and the others unsigned. The believable ranges do not overlap.
    frame = Frame(float(degrees - 256 * (degrees > _HOTTEST_C)), centivolts / 100, centiamps / 100, hundreds * 100.0)
    if centivolts and not _VOLTAGE_RANGE_V[0] <= frame.voltage_v <= _VOLTAGE_RANGE_V[1]:
        return None
    return frame if frame.temperature_c >= _COLDEST_C and frame.current_a <= _HIGHEST_CURRENT_A else None


def _aligned(first: Frame, run: bytes) -> bool:
    if not all(_decode(run[start : start + FRAME_BYTES]) for start in range(FRAME_BYTES, len(run), FRAME_BYTES)):
        return False
    # An idle ESC repeats itself, so a shifted window that passes once passes every time. While there is such a
    # rival, wait for the readings to change; but one that has a voltage beats one that has none.
    rivals = (_decode(run[shift : shift + FRAME_BYTES]) for shift in range(1, FRAME_BYTES))
    return not any(rival and (rival.voltage_v or not first.voltage_v) for rival in rivals)
