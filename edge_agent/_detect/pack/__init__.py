"""Checks of the batteries, and of the wiring between the main pack and the ESCs."""

from edge_agent._detect.check import Check
from edge_agent._detect.pack.battery import BatteryCheck
from edge_agent._detect.pack.wiring import WiringCheck

PACK_CHECKS: tuple[type[Check], ...] = (BatteryCheck, WiringCheck)
