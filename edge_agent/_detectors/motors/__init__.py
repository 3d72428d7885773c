"""Checks on the motors, propellers and ESCs."""

from edge_agent._detectors.check import Check
from edge_agent._detectors.motors.escs import EscHeatCheck, EscReportCheck
from edge_agent._detectors.motors.relations import CommandCheck, PowerCheck, SpeedCheck
from edge_agent._detectors.motors.stall import StallCheck

# Where several see one fault at the same moment, the first names it.
MOTOR_CHECKS: tuple[type[Check], ...] = (StallCheck, PowerCheck, SpeedCheck, CommandCheck, EscHeatCheck, EscReportCheck)
