"""Checks on the motors, propellers and ESCs."""

from edge_agent._detect.check import Check
from edge_agent._detect.motors.escs import EscHeatCheck, EscReportCheck
from edge_agent._detect.motors.relations import CommandCheck, PowerCheck, SpeedCheck
from edge_agent._detect.motors.stall import StallCheck

# Where several see one fault at the same moment, the first names it.
MOTOR_CHECKS: tuple[type[Check], ...] = (StallCheck, PowerCheck, SpeedCheck, CommandCheck, EscHeatCheck, EscReportCheck)
