"""Take indicators to reference conditions, so that the weather of one day does not pass for wear.

A flight reports its conditions as indicators of their own, and the history keeps both as they were measured. The
correction is made whenever the history is evaluated, so it can improve without the history changing.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple

from edge_agent._prognostics.history import BATTERY, FRAME, Entry, Measurement, Service

Flown = Mapping[tuple[str, str], Measurement]
"""One flight's measurements, by part and name."""


class Condition(NamedTuple):
    """Effects and errors are natural logs of the indicator: 0.05 is 5 %."""

    part: str
    name: str
    limits: tuple[float, float]
    """Beyond these it is a bad sensor."""
    effect: Callable[[float], float]
    """Zero at the reference."""
    unknown_sd: float
    """How much it moves the indicator between flights that do not measure it."""
    doubt: float = 0.0
    """The relative error of the effect itself."""


class Law(NamedTuple):
    conditions: tuple[Condition, ...] = ()
    unmeasured_sd: float = 0.0
    """From conditions that no telemetry gives."""
    floor: float = 0.0
    """A size that a new part may show too. Without it, growth from next to nothing would count as a large ratio."""


# The reference is the standard atmosphere at sea level. Assumed: sites differ by 400 m in height, and days by 9 °C.
_AIR = (
    Condition(FRAME, "air_pressure_pa", (2e4, 1.2e5), lambda pascals: math.log(pascals / 101_325), 0.05),
    Condition(FRAME, "air_temperature_c", (-60, 60), lambda celsius: math.log(288.15 / (celsius + 273.15)), 0.03),
)
# Assumed, for lithium cells at 30 °C and full: resistance doubles by 0 °C, and is two fifths higher when empty.
_PACK = (
    Condition(
        BATTERY, "temperature_c", (-40, 80), lambda celsius: 2000 / (celsius + 273.15) - 2000 / 303.15, 0.25, 0.3
    ),
    Condition(BATTERY, "charge", (0, 1), lambda charge: 0.35 * (1 - charge) ** 8, 0.03, 0.5),
)
LAWS = {
    "power_coefficient": Law(_AIR),
    "thrust_coefficient": Law(_AIR, unmeasured_sd=0.15),  # Take-off mass.
    "heating_c_a": Law(unmeasured_sd=0.3),  # Airflow, and how warm the ESCs were at take-off.
    "resistance_ohm": Law(_PACK),
    "accel_bias_m_s2": Law(floor=0.15),  # What a calibration leaves, with the spread of gravity over the Earth.
}


class Referred(NamedTuple):
    """A reading at reference conditions."""

    value: float
    sd: float
    shared_sd: float
    """The relative error that the correction leaves. It is common to all parts that show this indicator."""
    unknown_sd: float
    """Likewise, from conditions that this flight could have reported and did not."""
    new_zero: bool
    """A condition is known for the first time, so earlier readings are on another scale."""


def refer(reading: Measurement, flown: Flown, effects: dict[str, float]) -> Referred:
    """`effects` holds each condition's effect when this part last knew it, and is kept up to date in place."""
    law, known = LAWS.get(reading.name, Law()), len(effects)
    errors, unknown = [law.unmeasured_sd], []
    for condition in law.conditions:
        found = flown.get((condition.part, condition.name))
        low, high = condition.limits
        if found and low <= found.value <= high:
            effect = effects[condition.name] = condition.effect(found.value)
            errors += [condition.doubt * effect, condition.effect(min(found.value + found.sd, high)) - effect]
        else:
            unknown.append(condition.unknown_sd)
    scale = math.exp(-sum(effects.values()))
    value = math.hypot(reading.value, law.floor) if law.floor else reading.value
    return Referred(value * scale, reading.sd * scale, math.hypot(*errors), math.hypot(*unknown), len(effects) > known)


def at_reference(entries: Iterable[Entry]) -> Iterator[Entry]:
    """A history with its indicators at reference conditions. Where a scale changes, the change is accepted."""
    effects: dict[tuple[str, str], dict[str, float]] = {}
    for measured, group in itertools.groupby(entries, lambda entry: isinstance(entry, Measurement)):
        if not measured:
            yield from group
            continue
        readings = [entry for entry in group if isinstance(entry, Measurement)]
        flown = {(reading.part, reading.name): reading for reading in readings}
        for reading in readings:
            earlier = (key := (reading.part, reading.name)) in effects
            referred = refer(reading, flown, effects.setdefault(key, {}))
            if earlier and referred.new_zero:
                yield Service("accepted", reading.part)
            sd = math.hypot(referred.sd, referred.shared_sd * referred.value)
            yield reading._replace(value=referred.value, sd=sd)
