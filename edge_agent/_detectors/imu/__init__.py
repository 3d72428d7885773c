"""Checks on the inertial sensors, and on what they say about the airframe."""

from edge_agent._detectors.check import Check
from edge_agent._detectors.imu.bias import BiasCheck
from edge_agent._detectors.imu.clipping import ClippingCheck
from edge_agent._detectors.imu.crash import CrashCheck
from edge_agent._detectors.imu.frozen import FrozenCheck
from edge_agent._detectors.imu.vibration import VibrationCheck

IMU_CHECKS: tuple[type[Check], ...] = (CrashCheck, FrozenCheck, VibrationCheck, ClippingCheck, BiasCheck)
