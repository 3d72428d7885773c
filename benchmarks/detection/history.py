"""What earlier flights do to later ones, and changes or sensors that can pass for a failing part."""

import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from benchmarks.detection.logs import Log, by_vehicle, labelled, samples
from benchmarks.detection.scoring import Aircraft, Line, Run, fly, listed

_FRAME_LIFE_SHARE = 0.5  # Of a new frame's. Ten minutes of flying should leave nearly all of it.


def after_earlier_flights(flights: Path) -> Iterator[Line]:
    """Whatever a log raises on a fresh state, it must also raise and summarise after the rest of its folder."""
    logs = [log for log in labelled(flights, "field") if log.airframe == "erle-pxf"]
    fresh = {log.name: _reported(fly(samples(log.path))) for log in logs}
    total = sum(found.total() for found in fresh.values())
    for order, ordered in (("names", logs), ("dates", sorted(logs, key=_date))):
        aircraft = Aircraft()
        lost = [
            f"; {log.path.stem} loses {component} {kind}"
            for log in ordered
            for component, kind in (fresh[log.name] - _reported(aircraft.fly(samples(log.path)))).elements()
        ]
        result = f"{total - len(lost)} of {total} alarms are still reported{''.join(lost)}"
        yield Line(f"erle-pxf, in the order of {order}", result, total > 0 and not lost)


def parts(flights: Path) -> Iterator[Line]:
    vehicles = by_vehicle(labelled(flights, "field"))
    aircraft = Aircraft()
    new = lowest = aircraft.wear.prognosis().parts["frame"].life_hours[0]
    for log in vehicles["erle-brain"]:
        aircraft.fly(samples(log.path))
        lowest = min(lowest, aircraft.wear.prognosis().parts["frame"].life_hours[0])
    left = [alarm for alarm in aircraft.memory.alarms.values() if alarm.severity != "info"]
    left = [alarm for alarm in left if alarm.component != "autopilot"]
    result = f"frame life (p05) at least {lowest:.0f} h of {new:.0f} h; left open: {listed(left) or 'nothing'}"
    yield Line("erle-brain: damping removed and put back", result, lowest > _FRAME_LIFE_SHARE * new and not left)

    yield _pack_line("toopazo-octo: voltage sensor", fly(samples(vehicles["toopazo-octo"][0].path)), "voltage_sensor")
    aircraft = Aircraft()
    _, weak = (aircraft.fly(samples(log.path)) for log in vehicles["jesimar-apm"][:2])
    yield _pack_line("jesimar-apm: weak pack, after one healthy flight", weak, "pack_resistance")


def _pack_line(case: str, run: Run, kind: str) -> Line:
    found = [event for event in run.warnings if event.component == "battery"]
    return Line(case, listed(found) or "not found", [(e.kind, e.severity) for e in found] == [(kind, "warning")])


def _reported(run: Run) -> Counter[tuple[str, str]]:
    """The alarms that were events, and were in their flight's summary if they had a flight."""
    summarised = {alarm.id for flight in run.flights for alarm in flight.events}
    return Counter(
        (event.component, event.kind) for event in run.warnings if event.id in summarised or not event.flight
    )


def _date(log: Log) -> tuple[int, ...]:
    """From a name such as 26-11-2014_181. One with no date is from the newest firmware, and comes last."""
    if named := re.match(r"(\d+)-(\d+)-(\d{4})_(\d*)", log.path.name):
        day, month, year, number = (int(text or 0) for text in named.groups())
        return year, month, day, number
    return (9999,)
