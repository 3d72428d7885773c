"""The fleet's data as rows, and rows as CSV or JSON."""

import csv
import json
from collections.abc import Iterable, Iterator
from typing import Any, TextIO

from firmware_bridge._intake import printable
from precompute_server._fleet.reader import Fleet, Part
from precompute_server._fleet.validation import QUANTILES, Payload, mapping

_LIFE = tuple(f"rul_{key}_hours" for key in QUANTILES)
_RECORD = ("vehicle", "id", "received", "time", "t", "history", "flight_hours")
_HEALTH = ("state", "reliability", "rul_is_upper_bound", "basis", "flight_hours", "table")
COLUMNS = {
    "vehicles": ("vehicle", "liveness", "heard", "version", *_HEALTH, *_LIFE),
    "events": (*_RECORD, "seq", "kind", "component", "state", "severity", "open", "message", "evidence"),
    "flights": (*_RECORD, "duration_s", "air_s", "ended", "autopilot", "firmware", "table", "events", "indicators"),
    "parts": Part._fields,
}
"""Those of the CSV. JSON also has every other field that the vehicle sent."""

_FORMULA_STARTS = tuple("=+-@＝＋－＠")


def rows(fleet: Fleet, what: str, now: float) -> Iterator[Payload]:
    if what == "vehicles":
        for vehicle in fleet.vehicles(now):
            status, health = mapping(vehicle.status), mapping(vehicle.health)
            yield (
                {"vehicle": vehicle.id, "liveness": vehicle.liveness, "heard": vehicle.heard}
                | {field: health.get(field) for field in _HEALTH}
                | dict(zip(_LIFE, map(mapping(health.get("rul_hours")).get, QUANTILES), strict=True))
                | {"version": status.get("version"), "table": health.get("table", status.get("table"))}
                | {"status": vehicle.status, "health": vehicle.health}
            )
    elif what == "events":
        for event in fleet.events():
            yield event.payload | {"vehicle": event.vehicle, "received": event.received, "open": event.open}
    elif what == "flights":
        for flight in fleet.flights():
            yield flight.payload | {"vehicle": flight.vehicle, "received": flight.received}
    else:
        yield from (part._asdict() for part in fleet.parts())


def write_csv(file: TextIO, columns: Iterable[str], records: Iterable[Payload]) -> None:
    # Quoting every text keeps it in one cell for most readers that split at semicolons too.
    writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(columns := tuple(columns))
    writer.writerows([cell(record.get(column)) for column in columns] for record in records)


def write_json(file: TextIO, records: Iterable[Payload]) -> None:
    file.write("[")
    for index, record in enumerate(records):
        file.write(f"{',' if index else ''}\n{json.dumps(record)}")
    file.write("\n]\n")


def cell(value: Any) -> Any:
    """Numbers stay numbers. Text that a spreadsheet could run as a formula gets an apostrophe in front."""
    if value is None or type(value) in (int, float):
        return value
    text = value if isinstance(value, str) else json.dumps(value)
    # Where the list separator is a semicolon, each piece can become a cell of its own.
    pieces = printable(text, len(text)).split(";")
    return ";".join(f"'{piece}" if piece.lstrip(' "').startswith(_FORMULA_STARTS) else piece for piece in pieces)
