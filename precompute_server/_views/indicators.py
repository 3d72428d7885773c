"""What flights have measured, for the page and the report. A name that is new to us is shown as it is spelt."""

from collections.abc import Iterable, Mapping
from typing import Any

from precompute_server._fleet.validation import mapping, name, number

_MAX_SERIES = 256
_MAX_POINTS = 400
_KNOWN = {
    "resistance_ohm": ("Pack resistance", "mΩ", 1000),
    "capacity_ah": ("Pack capacity", "Ah", 1),
    "cycles": ("Pack cycles used in the flight", "", 1),
    "power_coefficient": ("Rotor power", "W per (1000 rpm)³", 1),
    "power_share": ("Rotor power against the others", "", 1),
    "thrust_coefficient": ("Propeller thrust for its rpm", "", 1),
    "effectiveness": ("Effectiveness of the arm", "", 1),
    "heating_c_a": ("ESC heating", "°C per A", 1),
    "wiring_ohm": ("Wiring resistance", "mΩ", 1000),
    "accel_bias_m_s2": ("IMU bias", "m/s²", 1),
    "accel_noise_m_s2": ("IMU noise", "m/s²", 1),
    "vibration": ("Vibration", "autopilot's metric", 1),
    "vibration_peak": ("Peak vibration", "autopilot's metric", 1),
    "charge": ("Pack charge", "%", 100),
}
"""Title, unit, and how many of that unit make one of the payload's. They are shown in this order."""
_ENDINGS = {"_ohm": ("mΩ", 1000), "_m_s2": ("m/s²", 1), "_ah": ("Ah", 1), "_c": ("°C", 1), "_pa": ("hPa", 0.01)}


def label(indicator: str) -> dict[str, Any]:
    ending = next((ending for ending in _ENDINGS if indicator.endswith(ending)), "")
    spelt = indicator.removesuffix(ending).replace("_", " ").capitalize()
    title, unit, scale = _KNOWN.get(indicator) or (spelt, *_ENDINGS.get(ending, ("", 1)))
    return {"name": indicator, "title": title, "unit": unit, "scale": scale}


def measured(flights: Iterable[Mapping[str, Any]]) -> list[dict[str, Any]]:
    """For each indicator, its label and its latest readings by part, as [flight from 1, value, sd] in that unit."""
    series: dict[tuple[str, str], list[list[float]]] = {}
    for flight_number, flight in enumerate(flights, 1):
        listed = flight.get("indicators")
        for reading in map(mapping, listed if isinstance(listed, list) else ()):
            indicator, part = name(reading.get("name")), name(reading.get("component"))
            if not indicator or not part or (value := number(reading.get("value"))) is None:
                continue
            if (indicator, part) in series or len(series) < _MAX_SERIES:
                points, scale = series.setdefault((indicator, part), []), label(indicator)["scale"]
                points.append([flight_number, value * scale, (number(reading.get("sd")) or 0.0) * scale])
                del points[:-_MAX_POINTS]
    names = {indicator for indicator, _ in series}
    return [
        {**label(indicator), "parts": {part: series[key, part] for key, part in sorted(series) if key == indicator}}
        for indicator in [*filter(names.__contains__, _KNOWN), *sorted(names - _KNOWN.keys())]
    ]
