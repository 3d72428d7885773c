"""All the checks that run on samples."""

from edge_agent._detectors.autopilot import AutopilotCheck
from edge_agent._detectors.check import Check
from edge_agent._detectors.imu import IMU_CHECKS
from edge_agent._detectors.motors import MOTOR_CHECKS
from edge_agent._detectors.pack import PACK_CHECKS

CHECKS: tuple[type[Check], ...] = (*MOTOR_CHECKS, *PACK_CHECKS, *IMU_CHECKS, AutopilotCheck)
