"""All the checks that run on samples."""

from edge_agent._detect.autopilot import AutopilotCheck
from edge_agent._detect.check import Check
from edge_agent._detect.imu import IMU_CHECKS
from edge_agent._detect.motors import MOTOR_CHECKS
from edge_agent._detect.pack import PACK_CHECKS

CHECKS: tuple[type[Check], ...] = (*MOTOR_CHECKS, *PACK_CHECKS, *IMU_CHECKS, AutopilotCheck)
