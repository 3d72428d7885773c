"""The air that the vehicle flew in. The rotors' power and thrust go with its density."""

import math

from edge_agent._detectors.core.detector import Detector
from edge_agent._detectors.core.findings import Findings
from edge_agent._detectors.estimators.pack_readings import Mean
from edge_agent._schema.messages import Indicator
from firmware_bridge._samples import Environment

_PRESSURE_SD_PA = 200.0  # A barometer's absolute accuracy, with the rotors' wash.
_TEMPERATURE_SD_C = 2.0  # A sensor on the airframe catches some sun and some of the motors' heat.


class AirDetector(Detector):
    """The barometer's own temperature is left out: on the Quiver it moved by 14 °C, and the rotors did not follow."""

    indicators = ("air_pressure_pa", "air_temperature_c")

    def start_flight(self) -> None:
        self._pascals, self._celsius = Mean(), Mean()

    def on_environment(self, sample: Environment) -> None:
        if self.flight.flying:
            self._pascals.add(sample.pressure_pa)
            self._celsius.add(sample.ambient_c)

    def end_flight(self) -> Findings:
        means = zip(self.indicators, (self._pascals, self._celsius), (_PRESSURE_SD_PA, _TEMPERATURE_SD_C), strict=True)
        for name, mean, sd in means:
            if (value := mean.take()) is not None and math.isfinite(value):
                yield Indicator("frame", name, value, sd)
