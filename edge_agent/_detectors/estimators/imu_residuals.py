"""What each IMU reads beyond the vehicle's motion, averaged over blocks of about a second."""

import math
from dataclasses import dataclass, field

from edge_agent._detectors.core.cues import GRAVITY_M_S2
from firmware_bridge._samples import Attitude, Vector


@dataclass(slots=True)
class Sum:
    x: float = 0.0
    y: float = 0.0
    z: float = 0.0
    count: int = 0
    squares: float = 0.0

    def add(self, vector: Vector) -> None:
        x, y, z = vector
        self.x += x
        self.y += y
        self.z += z
        self.squares += x * x + y * y + z * z
        self.count += 1

    def over(self, divisor: float) -> Vector:
        return self.x / divisor, self.y / divisor, self.z / divisor

    @property
    def mean(self) -> Vector:
        return self.over(self.count)

    @property
    def deviation(self) -> float:
        """Of one reading, over all three axes together."""
        return math.sqrt(max(self.squares / self.count - sum(value * value for value in self.mean), 0.0))

    @property
    def standard_error(self) -> float:
        return self.deviation / math.sqrt(self.count)


@dataclass(slots=True)
class ImuSums:
    gyro: Sum = field(default_factory=Sum)
    accel: Sum = field(default_factory=Sum)
    fresh_accel: Sum = field(default_factory=Sum)
    """Since the last attitude."""
    earth_accel: Sum = field(default_factory=Sum)

    def rotate(self, attitude: Attitude) -> None:
        if self.fresh_accel.count:
            self.earth_accel.add(earth_acceleration(self.fresh_accel.mean, attitude))
            self.fresh_accel = Sum()


def halfway(before: Attitude, after: Attitude) -> Attitude:
    def between(a: float, b: float) -> float:
        return a + math.remainder(b - a, math.tau) / 2

    return Attitude(
        (before.t + after.t) / 2,
        between(before.roll_rad, after.roll_rad),
        between(before.pitch_rad, after.pitch_rad),
        between(before.yaw_rad, after.yaw_rad),
    )


def body_turn(before: Attitude, middle: Attitude) -> Vector:
    """The rotation about the body's axes over a whole step, given its first half: Euler rates to body rates."""
    roll = 2 * (middle.roll_rad - before.roll_rad)
    pitch = 2 * (middle.pitch_rad - before.pitch_rad)
    yaw = 2 * (middle.yaw_rad - before.yaw_rad)
    sin, cos, level_yaw = math.sin(middle.roll_rad), math.cos(middle.roll_rad), yaw * math.cos(middle.pitch_rad)
    return roll - yaw * math.sin(middle.pitch_rad), pitch * cos + level_yaw * sin, level_yaw * cos - pitch * sin


def earth_acceleration(reading: Vector, attitude: Attitude) -> Vector:
    """North, east and down, without gravity."""
    x, y, z = reading
    y, z = _turned(y, z, attitude.roll_rad)
    z, x = _turned(z, x, attitude.pitch_rad)
    x, y = _turned(x, y, attitude.yaw_rad)
    return x, y, z + GRAVITY_M_S2


def lean_deg(reading: Vector, attitude: Attitude) -> float:
    """How far from straight up the reading points, if the attitude is right. At rest that is the attitude's error."""
    north, east, down = earth_acceleration(reading, attitude)
    return math.degrees(math.atan2(math.hypot(north, east), GRAVITY_M_S2 - down))


def _turned(a: float, b: float, angle: float) -> tuple[float, float]:
    sin, cos = math.sin(angle), math.cos(angle)
    return a * cos - b * sin, a * sin + b * cos
