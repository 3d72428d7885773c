"""Which streams arrive."""

from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

from firmware_bridge._samples import Attitude, Battery, Escs, Imu, Motion, Outputs, Status, Vibration

STREAMS = (
    "outputs",
    "rpm",
    "esc_current",
    "esc_voltage",
    "esc_temperature",
    "pack_voltage",
    "pack_current",
    "pack_temperature",
    "cells",
    "imu",
    "vibration",
    "attitude",
    "altitude",
    "landed_state",
)
_ABSENT_S = 12.0


class StreamCensus:
    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self._last: dict[str, tuple[int, float]] = {}

    def present(self, t: float) -> set[str]:
        """The streams that have arrived lately. Call it about once a second."""
        for stream, count in self.counts.items():
            if stream not in self._last or self._last[stream][0] != count:
                self._last[stream] = (count, t)
        return {stream for stream, (_, heard) in self._last.items() if t - heard <= _ABSENT_S}

    def handlers(self) -> dict[type, Callable[[Any], None]]:
        return {
            Outputs: partial(self._count, "outputs"),
            Imu: self._imu,
            Vibration: partial(self._count, "vibration"),
            Attitude: partial(self._count, "attitude"),
            Motion: lambda motion: self._count("altitude", motion.altitude_m is not None),
            Status: lambda status: self._count("landed_state", status.in_air is not None),
            Escs: self._escs,
            Battery: self._battery,
        }

    def _count(self, stream: str, present: object) -> None:
        if present:
            self.counts[stream] += 1

    def _imu(self, sample: Imu) -> None:
        if sample.instance == 0:
            self.counts["imu"] += 1

    def _escs(self, sample: Escs) -> None:
        if esc := next((esc for esc in sample.motors if esc and not esc.stale), None):
            self._count("rpm", esc.rpm is not None)
            self._count("esc_current", esc.current_a is not None)
            self._count("esc_voltage", esc.voltage_v is not None)
            self._count("esc_temperature", esc.temperature_c is not None)

    def _battery(self, sample: Battery) -> None:
        if sample.instance == 0:
            self._count("pack_voltage", sample.voltage_v is not None)
            self._count("pack_current", sample.current_a is not None)
            self._count("pack_temperature", sample.temperature_c is not None)
            self._count("cells", bool(sample.cells_v))
