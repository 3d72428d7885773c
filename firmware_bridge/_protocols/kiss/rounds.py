"""Joins ESCs that each have a port into whole rounds. Ages are on the host's clock; `t` only stamps the result."""

import math
from collections.abc import Collection

from firmware_bridge._normalise.escs import STALE
from firmware_bridge._options import BridgeOptions
from firmware_bridge._samples import EscReading, Escs, LinkState, Sample, Status, Vehicle

_ROUND_S = 0.1  # The rate that is asked of an autopilot.
_FRESH_S = 0.5
_STALE_S = 2.0
_GONE_S = 5.0  # When everything has been silent for this long, the vehicle is off and there is nothing to report.
_FEWEST_MOTORS = 4  # Fewer ports than this are taken to cover only part of the vehicle.
# Assumed: an armed motor idles above this speed, and a rotor that is turned by hand stays below it.
_TURNING_RPM = 300.0
_ARM_AFTER_S = 1.0  # Longer than a reading stays fresh, so that a single frame cannot arm.
_DISARM_AFTER_S = 3.0


class Rounds:
    """`alone` means that there is no autopilot, so the vehicle and its arming state are inferred."""

    def __init__(self, motors: Collection[int], options: BridgeOptions, *, alone: bool) -> None:
        self._width = max(motors)
        self._arming = _Arming() if alone else None
        count = options.motor_count or len(options.motor_outputs or ()) or None
        if count is None and alone and self._width >= _FEWEST_MOTORS:
            count = self._width
        self._unannounced: Vehicle | None = Vehicle(0.0, motor_count=count, motors_mapped=alone)
        self._direct: dict[int, tuple[float, EscReading]] = {}
        self._relayed: tuple[EscReading | None, ...] = ()
        self._relayed_s = self._heard_s = self._round_s = -math.inf

    def from_port(self, host_s: float, motor: int, reading: EscReading | None) -> None:
        if reading is not None and not reading.stale:
            self._direct[motor], self._heard_s = (host_s, reading), host_s

    def from_autopilot(self, host_s: float, sample: Sample) -> Sample:
        """The sample to hand on in its place."""
        if not isinstance(sample, LinkState):
            self._heard_s = host_s
        if isinstance(sample, Vehicle):
            self._unannounced = None
        if not isinstance(sample, Escs):
            return sample
        self._relayed, self._relayed_s = sample.motors, host_s
        return self._round(host_s, sample.t)

    def due(self, host_s: float, t: float) -> list[Sample]:
        if not self._direct or host_s - self._round_s < _ROUND_S:
            return []
        escs = self._round(host_s, t)
        samples: list[Sample] = []
        if self._unannounced is not None:
            samples.append(self._unannounced._replace(t=t))
            self._unannounced = None
        present = host_s - self._heard_s < _GONE_S
        if self._arming is not None:
            samples += self._arming.follow(escs, present)
        if present and any(escs.motors):
            samples.append(escs)
        return samples

    def _round(self, host_s: float, t: float) -> Escs:
        self._round_s = host_s
        motors = list(self._relayed if host_s - self._relayed_s < _FRESH_S else [None] * len(self._relayed))
        motors += [None] * (self._width - len(motors))
        for motor, (heard_s, reading) in self._direct.items():
            relayed = motors[motor - 1]
            if host_s - heard_s < _FRESH_S:
                motors[motor - 1] = reading._replace(faults=relayed.faults) if relayed else reading
            # An ESC that the autopilot still hears is alive: only our wire has failed, and LinkState says so.
            elif relayed is None and host_s - max(heard_s, self._last_relayed_s(motor)) > _STALE_S:
                motors[motor - 1] = STALE
        return Escs(t, tuple(motors))

    def _last_relayed_s(self, motor: int) -> float:
        reading = self._relayed[motor - 1] if motor <= len(self._relayed) else None
        return self._relayed_s if reading and not reading.stale else -math.inf


class _Arming:
    def __init__(self) -> None:
        self._armed = False
        self._differs_t: float | None = None
        self._reported_t = -math.inf

    def follow(self, escs: Escs, present: bool) -> list[Status]:
        """A Status on each change, and each second while any ESC is present."""
        turning = any(esc and esc.rpm and esc.rpm > _TURNING_RPM for esc in escs.motors)
        changed = False
        if turning == self._armed:
            self._differs_t = None
        elif self._differs_t is None:
            self._differs_t = escs.t
        elif escs.t - self._differs_t >= (_ARM_AFTER_S if turning else _DISARM_AFTER_S):
            self._armed, self._differs_t, changed = turning, None, True
        if not changed and (not present or escs.t - self._reported_t < 1.0):
            return []
        self._reported_t = escs.t
        return [Status(escs.t, self._armed)]
