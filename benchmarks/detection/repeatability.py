"""How well each indicator repeats over the Quiver's healthy flights, beside the error that it claims.

Those flights add up to a quarter of an hour, in which nothing wears. Indicators are taken to reference conditions.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.stats import chi2

from benchmarks.detection.logs import by_vehicle, labelled, samples
from benchmarks.detection.scoring import Aircraft, Line, shipped_table
from edge_agent._prognostics.history import Measurement
from edge_agent._prognostics.reference import LAWS, Law, refer

_NOT_OF_A_PART = (
    "air_pressure_pa",
    "air_temperature_c",
    "temperature_c",
    "charge",
    "cycles",
    "vibration_peak",
    "clips",
)
_AROUND_ZERO = {"wiring_ohm": (1000, "mΩ"), "accel_bias_m_s2": (1, "m/s²")}
_CONFIDENCE = 0.9


def repeatability(flights: Path) -> Iterator[Line]:
    """A claim is too small if successive flights differ by more than it allows, with 90 % confidence."""
    series: defaultdict[str, defaultdict[str, list[tuple[float, float]]]] = defaultdict(lambda: defaultdict(list))
    aircraft = Aircraft()
    for log in (log for log in by_vehicle(labelled(flights, "real"))["quiver"] if log.healthy):
        found = aircraft.fly(samples(log.path)).flights[-1].indicators
        flown = {(i.component, i.name): Measurement(i.component, i.name, i.value or 0, i.sd or 0) for i in found}
        for (part, name), reading in flown.items():
            if name in _AROUND_ZERO:
                series[name][part].append((reading.value, reading.sd))
            elif name not in _NOT_OF_A_PART:
                value, sd, *_ = refer(reading, flown, {})
                series[name][part].append((math.log(value), sd / value))
    for name, parts in sorted(series.items()):
        yield _line(name, [np.array(readings).T for readings in parts.values()])


def _line(name: str, parts: list[np.ndarray]) -> Line:
    flights = max(len(values) for values, _ in parts)
    if flights < 3:
        return Line(f"`{name}`", f"measured in only {flights} flights", None)
    claimed = math.sqrt(np.mean(np.concatenate([sds for _, sds in parts]) ** 2))
    successive = math.sqrt(np.mean(np.concatenate([np.diff(values) for values, _ in parts]) ** 2) / 2)
    overall = math.sqrt(np.mean([values.var(ddof=1) for values, _ in parts]))
    scale, unit = _AROUND_ZERO.get(name, (100, "%"))
    result = f"{flights} flights: claims {scale * claimed:.2g} {unit}, repeats within {scale * successive:.2g} {unit}"
    result += f", spreads by {scale * overall:.2g} {unit}"
    mechanism = next((m for m in shipped_table().mechanisms if m.indicator == name), None)
    if mechanism and name not in _AROUND_ZERO:
        shared = LAWS.get(name, Law()).unmeasured_sd
        allowed = math.hypot(claimed, mechanism.indicator_noise, mechanism.indicator_drift, shared)
        result += f"; matching allows {scale * allowed:.2g} {unit}"
    freedom = (flights - 1) * 2 / 3  # Successive differences overlap, and the arms share each flight's errors.
    return Line(f"`{name}`", result, bool((successive / claimed) ** 2 <= chi2.ppf(_CONFIDENCE, freedom) / freedom))
