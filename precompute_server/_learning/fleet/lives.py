"""Cut fleet history into the lives of single parts."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from edge_agent._prognostics.bank import motor_numbers
from edge_agent._prognostics.history import BATTERY, Entry, Measurement, Service, is_moved_by
from edge_agent._prognostics.reference import at_reference
from edge_agent._prognostics.signals import MOTOR_SIGNALS, Level, Segment, for_motor, split_signal
from edge_agent._table.records import Factor, Floats, Table
from precompute_server._fleet.history import History, pack_lives

_ABSENT = Level(math.nan)


class Reading(NamedTuple):
    name: str
    hours: float
    value: float
    sd: float
    epoch: int
    """Rises whenever something else on the arm is replaced or a change is accepted, which moves an indicator's zero."""


class Life(NamedTuple):
    """Its first segment is the hours that the part came with, at unknown stress."""

    hours: Floats
    stress: dict[str, Floats]
    """By factor, [mean or spread, segment]. NaN where it was not measured."""
    readings: list[Reading]
    failed: bool
    vehicle: str
    """A pack counts with the vehicle that has the most records of it."""


@dataclass
class _Open:
    first: int
    came_with: float = 0.0
    last: int | None = None
    failed: bool = False
    epoch: int = 0
    readings: list[Reading] = field(default_factory=list)


def lives_by_component(histories: list[History], table: Table) -> dict[str, list[Life]]:
    lives: dict[str, list[Life]] = {component.name: [] for component in table.components}
    for history in histories:
        parts = {
            for_motor(component.name, motor): (component.name, motor)
            for component in table.components
            if component.name != BATTERY
            for motor in (motor_numbers(history.motor_count, history.skipped_motors) if component.per_motor else [None])
        }
        for component, life in _split(list(history.entries()), parts, table, history.vehicle):
            lives[component].append(life)
    for records in pack_lives(histories).values() if BATTERY in lives else ():
        entries = [entry for record in records for entry in record.entries]
        for vehicle, _ in Counter(record.vehicle for record in records).most_common(1):
            lives[BATTERY] += [life for _, life in _split(entries, {BATTERY: (BATTERY, None)}, table, vehicle)]
    return lives


def _split(
    entries: list[Entry], parts: dict[str, tuple[str, int | None]], table: Table, vehicle: str
) -> Iterator[tuple[str, Life]]:
    segments: list[Segment] = []
    clock = [0.0]
    spans = {part: [_Open(0)] for part in parts}
    for entry in at_reference(entries):
        if isinstance(entry, Segment):
            if 0 < entry.seconds < math.inf:
                segments.append(entry)
                clock.append(clock[-1] + entry.seconds / 3600)
            continue
        if isinstance(entry, Service) and entry.action == "accepted":
            for part in parts:
                spans[part][-1].epoch += is_moved_by(part, entry.part)
            continue
        if entry.part not in spans:
            continue
        span = spans[entry.part][-1]
        if isinstance(entry, Measurement):
            if span.last is None and math.isfinite(entry.value + entry.sd):
                age = span.came_with + clock[-1] - clock[span.first]
                span.readings.append(Reading(entry.name, age, entry.value, entry.sd, span.epoch))
        elif entry.action != "pack":
            if span.last is None:
                span.last, span.failed = len(segments), entry.action == "failed"
            if entry.action == "replaced":
                for other, (_, motor) in parts.items():
                    spans[other][-1].epoch += motor is not None and motor == parts[entry.part][1]
                spans[entry.part].append(_Open(len(segments), entry.hours))

    columns = {
        name: np.array([number for s in segments for number in s.levels.get(name, _ABSENT)]).reshape(-1, 2).T
        for name in set().union(*(segment.levels for segment in segments))
    }
    stresses = {
        motor: {factor.name: _read(factor, motor, columns, len(segments)) for factor in table.factors}
        for motor in {motor for _, motor in parts.values()}
    }
    hours, unknown = np.diff(clock), np.full((2, 1), np.nan)
    for part, (component, motor) in parts.items():
        for span in spans[part]:
            flown = slice(span.first, span.last)
            if len(hours[flown]):
                stress = {name: np.hstack([unknown, values[:, flown]]) for name, values in stresses[motor].items()}
                flown_hours = np.append(span.came_with, hours[flown])
                yield component, Life(flown_hours, stress, span.readings, span.failed, vehicle)


def _read(factor: Factor, motor: int | None, columns: dict[str, Floats], count: int) -> Floats:
    """As a gauge reads it on board, for all segments at once: the best signal that is present with its rating."""
    values = np.full((2, count), np.nan)
    for signal, rating in map(split_signal, factor.signals):
        column = columns.get(for_motor(signal, motor if signal in MOTOR_SIGNALS else None))
        if column is not None and (not rating or rating in columns):
            with np.errstate(divide="ignore", invalid="ignore"):
                read = column / columns[rating][0] if rating else column
            values = np.where(np.isnan(values[0]) & np.isfinite(read).all(axis=0), read, values)
    return values
