"""IMU, vibration, attitude, motion and environment messages."""

import math

from firmware_bridge._normalise.airframe import Airframe
from firmware_bridge._normalise.barometer import pressure_pa
from firmware_bridge._normalise.clips import ClipCounter
from firmware_bridge._normalise.preference import Preference
from firmware_bridge._protocols.mavlink import messages as m
from firmware_bridge._samples import Attitude, Environment, Imu, Motion, Sample, Vector, Vibration

_MILLI_G = 9.80665e-3
_INSTANCE = {m.SCALED_IMU2: 1, m.SCALED_IMU3: 2}
_TEMPERATURE_PERIOD_S = 1.0


class Sensors:
    def __init__(self, airframe: Airframe) -> None:
        self._airframe = airframe
        self._px4 = airframe.autopilot == "px4"
        self._first_imu = Preference(patience_s=3.0)
        self._motion = Preference(patience_s=5.0)
        self._positioned = False
        self._clips = ClipCounter()
        self._imu_temperature_t = -math.inf

    def integer_imu(self, t: float, message_id: int, fields: m.Fields) -> list[Sample]:
        """SCALED_IMU*, and RAW_IMU, which is in the same units on ArduPilot and has none elsewhere."""
        if message_id == m.RAW_IMU and self._airframe.autopilot != "ardupilot":
            return []
        _, ax, ay, az, gx, gy, gz, centidegrees = fields
        instance = _INSTANCE.get(message_id, 0)
        if not (ax or ay or az or gx or gy or gz):
            return []
        if instance == 0 and not self._first_imu.admits(t, 0 if message_id == m.RAW_IMU else 2):
            return []
        imu = Imu(t, instance, (ax * _MILLI_G, ay * _MILLI_G, az * _MILLI_G), (gx / 1000, gy / 1000, gz / 1000))
        if instance or not centidegrees or t - self._imu_temperature_t < _TEMPERATURE_PERIOD_S:
            return [imu]
        self._imu_temperature_t = t
        return [imu, Environment(t, imu_c=centidegrees / 100)]

    def highres_imu(self, t: float, _: int, fields: m.Fields) -> list[Sample]:
        # Its temperature is the barometer's or a made-up 15 °C, depending on the firmware, so it is not used.
        if not self._first_imu.admits(t, 1):
            return []
        return [Imu(t, 0, _vector(*fields[1:4]), _vector(*fields[4:7]))]

    def vibration(self, t: float, _: int, fields: m.Fields) -> list[Sample]:
        axes = fields[3:4] if self._px4 else fields[1:4]  # PX4's x and y are gyro metrics.
        if self._airframe.autopilot == "unknown" or not math.isfinite(sum(axes)) or min(axes) < 0:
            return []
        return [Vibration(t, self._airframe.vibration_metric(), max(axes), self._clips.new_clips(fields[4:]))]

    def attitude(self, t: float, _: int, fields: m.Fields) -> list[Sample]:
        _boot_ms, roll, pitch, yaw, *rates = fields
        return [Attitude(t, roll, pitch, yaw, _vector(*rates))] if math.isfinite(roll + pitch + yaw) else []

    def position(self, t: float, _: int, fields: m.Fields) -> list[Sample]:
        _boot_ms, height_mm, north_cm_s, east_cm_s, down_cm_s = fields
        self._positioned = self._motion.admits(t, 0)
        return [Motion(t, height_mm / 1000, -down_cm_s / 100, math.hypot(north_cm_s, east_cm_s) / 100)]

    def hud(self, t: float, _: int, fields: m.Fields) -> list[Sample]:
        if not self._motion.admits(t, 1):
            return []
        speed, altitude, climb = (value if math.isfinite(value) else None for value in fields)
        # This altitude has another datum than GLOBAL_POSITION_INT's, and mixing the two would look like a fall.
        return [Motion(t, None if self._positioned else altitude, climb, speed)]

    def pressure(self, t: float, _: int, fields: m.Fields) -> list[Sample]:
        _boot_ms, hectopascals, centidegrees = fields
        degrees, pascals = centidegrees / 100 or None, pressure_pa(100 * hectopascals)
        return [Environment(t, board_c=degrees, pressure_pa=pascals)] if degrees or pascals else []

    def hygrometer(self, t: float, _: int, fields: m.Fields) -> list[Sample]:
        centidegrees, humidity = fields
        # Some PX4 versions send whole percent. Air is never as dry as 1 %, so the size tells which.
        percent = float(humidity) if self._px4 and humidity <= 100 else humidity / 100
        if not 0 < percent <= 100:
            return []
        return [Environment(t, centidegrees / 100 if abs(centidegrees) < 10_000 else None, percent)]


def _vector(x: float, y: float, z: float) -> Vector | None:
    return (x, y, z) if math.isfinite(x + y + z) else None
