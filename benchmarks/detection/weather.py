"""The Quiver's flights in order, with other weather laid over the later ones. None of it may pass for wear."""

from collections.abc import Callable, Collection, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.detection.logs import by_vehicle, labelled, samples
from benchmarks.detection.scoring import Aircraft, Line, listed
from edge_agent import Event
from edge_agent._prognostics.history import BATTERY, Service
from edge_agent._table.records import Floats
from firmware_bridge import Battery, Environment, Escs, Sample

_MOST_MOVE = 0.3
_COLD_RESISTANCE = 1.8
_FLIGHTS = {"the last flight": (10,), "one flight": (4,), "flights 3 on": range(2, 11), "flights 7 on": range(6, 11)}
_FLIGHTS["alternate flights"] = range(1, 11, 2)


class Case(NamedTuple):
    change: Callable[[list[Sample], float], list[Sample]]
    """Given a flight and its pack's resistance."""
    flights: Collection[int]
    hidden: str = ""
    """The field that no flight reports."""
    unrecorded: int = 0
    """It is only this many flights that lack it, as in a history from an earlier release."""


class Course(NamedTuple):
    lives: Floats
    """[flight, part, quantile]"""
    warnings: list[Event]
    pack_ohms: list[float]


def in_air_of(density: float, flight: list[Sample], _: float) -> list[Sample]:
    """Pressure and currents are scaled alike."""

    def scaled(value: float | None) -> float | None:
        return value and value * density

    def changed(sample: Sample) -> Sample:
        if isinstance(sample, Escs):
            return Escs(sample.t, tuple(esc and esc._replace(current_a=scaled(esc.current_a)) for esc in sample.motors))
        if isinstance(sample, Battery):
            return sample._replace(current_a=scaled(sample.current_a))
        return sample._replace(pressure_pa=scaled(sample.pressure_pa)) if isinstance(sample, Environment) else sample

    return list(map(changed, flight))


def with_cold_pack(celsius: float | None, flight: list[Sample], warm_ohm: float) -> list[Sample]:
    """The pack and the ESCs both see the added sag."""
    changed, sag_v = [], 0.0
    for sample in flight:
        if isinstance(sample, Battery) and sample.instance == 0 and sample.voltage_v:
            sag_v = (_COLD_RESISTANCE - 1) * warm_ohm * (sample.current_a or 0.0)
            sample = sample._replace(voltage_v=sample.voltage_v - sag_v, temperature_c=celsius)
        elif isinstance(sample, Escs):
            escs = (e._replace(voltage_v=e.voltage_v - sag_v) if e and e.voltage_v else e for e in sample.motors)
            sample = Escs(sample.t, tuple(escs))
        changed.append(sample)
    return changed


CASES = {
    **{
        f"{name} air in {when}{', with no pressure' * bool(hidden)}": Case(partial(in_air_of, density), which, hidden)
        for name, density in (("11 % thicker", 1.11), ("11 % thinner", 0.89))
        for hidden in ("", "pressure_pa")
        for when, which in _FLIGHTS.items()
    },
    "Pressure only from flight 7 on": Case(partial(in_air_of, 1.0), (), "pressure_pa", 6),
    **{
        f"Cold pack in {when}, {how}": Case(partial(with_cold_pack, celsius), which, hidden)
        for how, celsius, hidden in (
            ("reporting 0 °C", 0.0, ""),
            ("whose 0 °C reads as no sensor", None, ""),
            ("never with a temperature", None, "temperature_c"),
        )
        for when, which in _FLIGHTS.items()
    },
}


def weather(flights: Path, cases: Collection[str] = CASES) -> Iterator[Line]:
    paths = [log.path for log in by_vehicle(labelled(flights, "real"))["quiver"] if log.healthy]
    recorded = list(map(samples, paths))
    usual = {"": _fly(recorded)}
    for name in cases:
        case = CASES[name]
        hidden = "" if case.unrecorded else case.hidden
        if hidden not in usual:  # The same vehicle, without that sensor, in the weather that it really had.
            usual[hidden] = _fly(_laid_over(case._replace(flights=()), recorded, usual[""].pack_ohms))
        course = _fly(_laid_over(case, recorded, usual[""].pack_ohms))
        move = float(np.abs(course.lives / usual[hidden].lives - 1).max())
        result = f"{listed(course.warnings) or 'no warning'}; no life moves by more than {move:.0%}"
        yield Line(name, result, not course.warnings and move <= _MOST_MOVE)


def _laid_over(case: Case, flights: list[list[Sample]], pack_ohms: list[float]) -> Iterator[list[Sample]]:
    for number, (flight, ohm) in enumerate(zip(flights, pack_ohms, strict=True)):
        flight = case.change(flight, ohm) if number in case.flights else flight
        if case.hidden and number < (case.unrecorded or len(flights)):
            gone = {case.hidden: None}
            flight = [sample._replace(**gone) if case.hidden in sample._fields else sample for sample in flight]
        yield flight


def _fly(flights: Iterable[list[Sample]]) -> Course:
    aircraft, lives, warnings, ohms = Aircraft(), [], [], []
    aircraft.wear.apply(Service("pack", BATTERY, pack="one"))
    for flight in flights:
        run = aircraft.fly(flight)
        warnings += run.warnings
        lives.append([part.life_hours for part in aircraft.wear.prognosis().parts.values()])
        ohms.append(next(i.value or 0.0 for i in run.flights[-1].indicators if i.name == "resistance_ohm"))
    return Course(np.array(lives), warnings, ohms)
