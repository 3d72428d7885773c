"""Checks of the batteries, and of the wiring between the main pack and the ESCs."""

from edge_agent._detectors.check import Check
from edge_agent._detectors.pack.battery import BatteryCheck
from edge_agent._detectors.pack.wiring import WiringCheck

PACK_CHECKS: tuple[type[Check], ...] = (BatteryCheck, WiringCheck)
