"""Checks."""

from edge_agent._detect.check import Check

PACK_CHECKS: tuple[type[Check], ...] = ()
