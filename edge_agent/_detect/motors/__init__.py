"""Checks."""

from edge_agent._detect.check import Check

MOTOR_CHECKS: tuple[type[Check], ...] = ()
