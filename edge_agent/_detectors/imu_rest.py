"""The first accelerometer's bias and noise, from the seconds before take-off in which the vehicle stands still.

At rest it should read 1 g, however the vehicle leans. The gyro says nothing here, as autopilots zero it at each start.
"""

import math
from collections import deque
from statistics import median
from typing import NamedTuple

import numpy as np

from edge_agent._detectors.core.cues import GRAVITY_M_S2
from edge_agent._detectors.core.detector import Detector
from edge_agent._detectors.core.findings import Findings
from edge_agent._detectors.core.state import FlightState
from edge_agent._schema.messages import Indicator
from firmware_bridge._samples import Imu, Vector

_BLOCK_S, _LEAST_SAMPLES, _MOST_SAMPLES = 1.0, 8, 50
_BLOCKS = 30
_STILL_RAD_S = 0.02
_STOPPED = 0.01
_BIAS_DRIFT_M_S2 = 0.02  # With the sensor's temperature, and from one start to the next.
_ROCKING = 0.3  # Wind rocks a parked vehicle, by more on some days than on others. From the Quiver's flights.


class _Block(NamedTuple):
    noise_m_s2: float
    bias_m_s2: float
    samples: int


class ImuRestDetector(Detector):
    indicators = ("accel_bias_m_s2", "accel_noise_m_s2")

    def __init__(self, flight: FlightState) -> None:
        super().__init__(flight)
        self._readings: list[Vector] = []
        self._start_t = -math.inf
        self._blocks: deque[_Block] = deque(maxlen=_BLOCKS)
        """They outlast arming, which is when most vehicles start their motors."""
        self._has_spun = False

    def start_flight(self) -> None:
        self._has_spun = False

    def on_imu(self, sample: Imu) -> None:
        if self._has_spun or sample.instance or not sample.accel_m_s2:
            return
        phase = self.flight.phase
        if phase.armed and (phase.airborne or (phase.effort or 0.0) > _STOPPED):
            self._has_spun = True
            self._readings.clear()
        elif (phase.armed and phase.effort is None) or math.hypot(*sample.gyro_rad_s or (0,)) > _STILL_RAD_S:
            self._readings.clear()
        elif not self._readings or not 0 <= sample.t - self._start_t < 2 * _BLOCK_S:
            self._readings, self._start_t = [sample.accel_m_s2], sample.t
        elif sample.t - self._start_t >= _BLOCK_S:
            self._end_block()
        elif len(self._readings) < _MOST_SAMPLES:
            self._readings.append(sample.accel_m_s2)

    def _end_block(self) -> None:
        readings, self._readings = np.array(self._readings), []
        # Differences leave out slow rocking. A sensor that never changes is frozen, or its stream is too coarse.
        if len(readings) >= _LEAST_SAMPLES and (noise := math.sqrt(np.square(np.diff(readings, axis=0)).mean() / 2)):
            self._blocks.append(_Block(noise, math.hypot(*readings.mean(axis=0)) - GRAVITY_M_S2, len(readings)))

    def end_flight(self) -> Findings:
        quiet = sorted(self._blocks)[: (len(self._blocks) + 1) // 2]
        self._blocks.clear()
        self._has_spun = False
        if quiet:
            noise, count = median(block.noise_m_s2 for block in quiet), sum(block.samples for block in quiet)
            bias = median(block.bias_m_s2 for block in quiet)
            yield Indicator("imu", "accel_bias_m_s2", bias, math.hypot(noise / math.sqrt(count), _BIAS_DRIFT_M_S2))
            yield Indicator("imu", "accel_noise_m_s2", noise, noise * math.hypot(0.5 / math.sqrt(count), _ROCKING))
