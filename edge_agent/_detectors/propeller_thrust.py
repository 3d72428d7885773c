"""Each propeller's thrust for its speed. Unlike thrust for a command, it owes nothing to the motor or the ESC.

Thrust goes with the square of the speed. Each arm is taken to carry an equal share of the load, which the accelerometer
gives in g. So the take-off mass scales all arms alike, and a moved load or the wind shifts thrust between them.
"""

import math
from collections import deque

import numpy as np

from edge_agent._detectors.core.detector import NORMAL_S, Detector
from edge_agent._detectors.core.findings import Findings
from edge_agent._detectors.estimators.comparison import FreeFlight
from edge_agent._schema.messages import Indicator
from edge_agent._table.records import Floats

_MOST_SECONDS = 600
_INDEPENDENT_S = 5.0
_STEADY_G = 0.3
_BALANCE_SD = 0.04  # The pack is never strapped in twice alike, and the wind changes. From the Quiver's flights.


class PropellerThrustDetector(Detector):
    indicators = ("thrust_coefficient",)

    def start_flight(self) -> None:
        self._motors: list[int] = []
        self._waiting: FreeFlight[Floats] = FreeFlight(self.flight)
        self._seconds: deque[Floats] = deque(maxlen=_MOST_SECONDS)
        """The square of each speed, in thousands of rpm, for each g."""

    def tick(self, t: float) -> None:
        flight, force = self.flight, self.flight.phase.force
        slots = range(1, (len(flight.vehicle.rotors) or flight.vehicle.motor_count or 0) + 1)
        rpm = {motor: level.mean for motor in slots if (level := flight.signals.get(f"rpm.{motor}"))}
        load_g = force.g if t - force.t < 2 else 1.0
        whole = len(rpm) == flight.vehicle.motor_count and min(rpm.values(), default=0) > 0
        if flight.flying and whole and abs(load_g - 1) < _STEADY_G:
            if list(rpm) != self._motors:
                self.start_flight()
                self._motors = list(rpm)
            self._waiting.add(t - 1, (np.array(list(rpm.values())) / 1000) ** 2 / load_g)
        self._seconds.extend(second for _, second in self._waiting.take())

    def end_flight(self) -> Findings:
        if len(self._seconds) < NORMAL_S or self.flight.upset:
            return
        squares = np.array(self._seconds)
        errors = squares.std(axis=0) / squares.mean(axis=0) * math.sqrt(_INDEPENDENT_S / len(squares))
        for motor, square, error in zip(self._motors, squares.mean(axis=0).tolist(), errors.tolist(), strict=True):
            value = 1 / (square * len(self._motors))
            yield Indicator(f"propeller.{motor}", "thrust_coefficient", value, value * math.hypot(error, _BALANCE_SD))
