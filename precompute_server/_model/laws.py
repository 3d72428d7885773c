"""The one-factor terms that rates are products of, and the eight mechanisms of the thesis's Table 8-4."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from edge_agent._table.records import Floats

BOLTZMANN_EV_K = 8.62e-5  # As the thesis rounds it, so that its coefficients carry over.
KELVIN_OFFSET = {"°C": 273.15, "C": 273.15, "degC": 273.15, "K": 0.0}


class Shape(NamedTuple):
    """A term adds `coefficient * function(factor - onset)` to the log of the rate."""

    coefficient: str
    function: Callable[[Floats], Floats]
    log_axis: bool = False
    """The rate is zero at and below the onset."""


SHAPES = {
    "power": Shape("r", np.log, log_axis=True),  # (F - onset)^r
    "arrhenius": Shape("q", lambda kelvin: -1 / (BOLTZMANN_EV_K * kelvin)),  # exp(-q / kT), q in eV
    "exponential": Shape("gamma", lambda value: value),  # exp(gamma F)
    "shortfall": Shape(
        "gamma", lambda excess: np.maximum(-excess, 0)
    ),  # exp(gamma (onset - F)) below the onset, else 1
    "reciprocal": Shape("b", lambda value: -1 / value, log_axis=True),  # exp(-b / F)
}


class Slot(NamedTuple):
    """A term of a built-in mechanism: the key that names its factor, its shape, and the key of its onset."""

    role: str
    shape: str
    onset: str = ""


_HEAT = Slot("temperature", "arrhenius")
LAWS = {
    "electromigration": (Slot("current_density", "power", "critical_density"), _HEAT),
    "stress_migration": (Slot("stress", "power"), _HEAT),
    "dielectric_breakdown": (Slot("field", "exponential"), _HEAT),
    "hot_carrier_injection": (Slot("current", "power"), _HEAT),
    "corrosion": (Slot("humidity", "reciprocal"), _HEAT),
    "fatigue": (Slot("stress", "power", "elastic_range"),),
    "creep": (Slot("stress", "power", "yield_stress"), _HEAT),
    "thermal_expansion": (Slot("temperature", "power", "stress_free_temperature"), _HEAT),
}
