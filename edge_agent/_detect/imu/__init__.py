"""Checks."""

from edge_agent._detect.check import Check

IMU_CHECKS: tuple[type[Check], ...] = ()
