"""From MSP's sensor counts to physical units."""

import math
import struct

from firmware_bridge._samples import Imu, Vector

_G_M_S2 = 9.80665
_COUNTS_PER_G = (512, 1024, 2048, 4096)
_TOLERANCE = 0.15  # Allows for a poor calibration; the candidates are a factor of two apart.
_STILL_DEG_S = 10.0
_SETTLING_SAMPLES = 10


class ImuScale:
    """Where the accelerometer's scale is not given, gravity settles it while the vehicle is disarmed and still."""

    def __init__(self, counts_per_deg_s: float, counts_per_g: int | None) -> None:
        self._counts_per_deg_s = counts_per_deg_s
        self._counts_per_g = counts_per_g
        self._candidate: int | None = None
        self._agreeing = 0

    def read(self, t: float, payload: bytes, disarmed: bool) -> Imu:
        counts = struct.unpack_from("<6h", payload)
        accel, gyro = counts[:3], counts[3:]
        if self._counts_per_g is None:
            still = disarmed and math.hypot(*gyro) < _STILL_DEG_S * self._counts_per_deg_s
            self._settle(math.hypot(*accel) if still else 0.0)
        # A switched-off accelerometer reads exactly zero.
        accel_m_s2 = _body(accel, _G_M_S2 / self._counts_per_g) if self._counts_per_g and any(accel) else None
        return Imu(t, 0, accel_m_s2, _body(gyro, math.radians(1 / self._counts_per_deg_s)))

    def _settle(self, gravity: float) -> None:
        candidate = next((scale for scale in _COUNTS_PER_G if abs(gravity / scale - 1) < _TOLERANCE), None)
        self._agreeing = self._agreeing + 1 if candidate == self._candidate else 1
        self._candidate = candidate
        if self._agreeing >= _SETTLING_SAMPLES:
            self._counts_per_g = candidate


def _body(counts: tuple[int, ...], unit: float) -> Vector:
    """Assumed: both firmwares have x forward, y left and z up."""
    return counts[0] * unit, -counts[1] * unit, -counts[2] * unit
