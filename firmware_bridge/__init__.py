"""Bytes and log files in, typed samples in physical units out.

Only the names in `__all__` are public. Every module that starts with an underscore is internal and may change.
"""

from firmware_bridge._errors import InputError, RotorwatchError
from firmware_bridge._logs import read_log
from firmware_bridge._samples import (
    Attitude,
    Battery,
    Clock,
    Environment,
    EscReading,
    Escs,
    Imu,
    LinkState,
    Motion,
    Outputs,
    Reboot,
    Rotor,
    Sample,
    Status,
    Text,
    Vehicle,
    Vibration,
)

__all__ = [
    "Attitude",
    "Battery",
    "Clock",
    "Environment",
    "EscReading",
    "Escs",
    "Imu",
    "InputError",
    "LinkState",
    "Motion",
    "Outputs",
    "Reboot",
    "Rotor",
    "RotorwatchError",
    "Sample",
    "Status",
    "Text",
    "Vehicle",
    "Vibration",
    "read_log",
]
