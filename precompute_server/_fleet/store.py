"""Writes batches to the fleet's database."""

import sqlite3
from pathlib import Path
from typing import Any, NamedTuple

from precompute_server._fleet.batch import Accepted, Batch, Health, Key, Rejected, as_text
from precompute_server._fleet.schema import FILE_NAME, open_database, store_failure
from precompute_server._fleet.validation import Payload, mapping, name, number

MAX_REJECTED = 1000
MAX_TREND_POINTS = 1000
"""For each vehicle: about 2 kB a point for a quadcopter, and more than a plot is wide in pixels."""
_TREND_FLYING_S, _TREND_IDLE_S = 10.0, 900.0
_TREND_FIELDS = ("time", "flight_hours", "table", "state", "reliability", "rul_hours", "basis", "functions")
_TREND_PART_FIELDS = ("state", "reliability", "rul_hours", "basis")


class _Mark(NamedTuple):
    """What decides whether a health report is worth a point in the trend."""

    heard: float
    verdict: tuple[Any, Any]
    flight_hours: float | None

    def is_news_after(self, last: "_Mark | None") -> bool:
        if last is None or self.verdict != last.verdict:
            return True
        return abs(self.heard - last.heard) >= (
            _TREND_IDLE_S if self.flight_hours == last.flight_hours else _TREND_FLYING_S
        )


class Store:
    def __init__(self, folder: Path) -> None:
        self.db = open_database(folder, writable=True)
        self._path = folder / FILE_NAME
        self._execute = self.db.conn.execute
        self._marks: dict[str, _Mark] = {}

    def vehicle_ids(self) -> list[str]:
        """Raises InputError."""
        try:
            return [vehicle for (vehicle,) in self._execute("SELECT id FROM vehicles")]
        except sqlite3.Error as error:
            raise store_failure(self._path, error) from None

    def write(self, batch: Batch, healths: bool = True) -> None:
        """All of it or none of it. Raises sqlite3.Error."""
        marks = {}
        try:
            with self.db.atomic():
                for key, record in batch.records.items():
                    if isinstance(record, Accepted):
                        self._write_record(key, record)
                    else:
                        self._write_rejected(key, record)
                for vehicle, status in batch.statuses.items():
                    self._enrol(vehicle)
                    self._execute("UPDATE vehicles SET status = ? WHERE id = ?", (as_text(status), vehicle))
                for vehicle, health in batch.healths.items() if healths else ():
                    self._write_health(vehicle, health)
                    if mark := self._write_trend(vehicle, health):
                        marks[vehicle] = mark
                self.db.conn.executemany(
                    "INSERT INTO counters VALUES (?, ?) ON CONFLICT DO UPDATE SET count = count + excluded.count",
                    batch.counts.items(),
                )
        finally:
            self.db.conn.rollback()  # A failed commit can leave the transaction open.
        self._marks |= marks

    def close(self) -> None:
        self.db.close()

    def _enrol(self, vehicle: str) -> None:
        self._execute("INSERT OR IGNORE INTO vehicles (id) VALUES (?)", (vehicle,))

    def _era(self, vehicle: str, history: str | None) -> int:
        if history is None:
            return 0
        self._execute("INSERT OR IGNORE INTO eras (vehicle, history) VALUES (?, ?)", (vehicle, history))
        query = "SELECT era FROM eras WHERE vehicle = ? AND history = ?"
        return int(self._execute(query, (vehicle, history)).fetchone()[0])

    def _write_record(self, key: Key, record: Accepted) -> None:
        self._enrol(key.vehicle)
        payload = record.payload
        row = {
            "vehicle": key.vehicle,
            "id": str(key.id),
            "received": record.received,
            "era": self._era(key.vehicle, name(payload.get("history"))),
            "flight_hours": number(payload.get("flight_hours")),
            "time": number(payload.get("time")),
            "payload": record.text,
        } | (_event_columns(payload) if key.leaf == "event" else {})
        table = "events" if key.leaf == "event" else "flights"
        values = ", ".join(f":{column}" for column in row)
        self._execute(f"INSERT INTO {table} ({', '.join(row)}) VALUES ({values}) ON CONFLICT DO NOTHING", row)

    def _write_rejected(self, key: Key, record: Rejected) -> None:
        row = (key.vehicle, key.leaf, str(key.id), *record)
        self._execute("INSERT OR IGNORE INTO rejected VALUES (NULL, ?, ?, ?, ?, ?, ?)", row)
        self._execute("DELETE FROM rejected WHERE number <= (SELECT max(number) FROM rejected) - ?", (MAX_REJECTED,))

    def _write_health(self, vehicle: str, health: Health) -> None:
        self._enrol(vehicle)
        text = as_text(health.payload)
        if health.heard is not None:
            self._execute("UPDATE vehicles SET health = ?, heard = ? WHERE id = ?", (text, health.heard, vehicle))
            return
        # A broker that restarts from an old save retains a report that is older than ours.
        self._execute(
            "UPDATE vehicles SET health = ? WHERE id = ? AND coalesce(json_extract(health, '$.flight_hours'), 0) <= ?",
            (text, vehicle, health.payload.get("flight_hours") or 0),
        )

    def _write_trend(self, vehicle: str, health: Health) -> _Mark | None:
        payload = health.payload
        if health.heard is None:
            return None
        mark = _Mark(health.heard, (payload["state"], payload.get("table")), payload.get("flight_hours"))
        if not mark.is_news_after(self._marks.get(vehicle)):
            return None
        point = {field: payload.get(field) for field in _TREND_FIELDS}
        point["components"] = {
            component: {field: part.get(field) for field in _TREND_PART_FIELDS}
            for component, part in mapping(payload.get("components")).items()
        }
        self._execute("INSERT INTO trend VALUES (NULL, ?, ?, ?)", (vehicle, health.heard, as_text(point)))
        if self._execute("SELECT count(*) FROM trend WHERE vehicle = ?", (vehicle,)).fetchone()[0] > MAX_TREND_POINTS:
            # Thinning the older half keeps the whole life in view, and the recent past in detail.
            points = self._execute("SELECT number FROM trend WHERE vehicle = ? ORDER BY number", (vehicle,)).fetchall()
            self.db.conn.executemany("DELETE FROM trend WHERE number = ?", points[1 : len(points) // 2 : 2])
        return mark


def _event_columns(event: Payload) -> dict[str, Any]:
    one_off = event.get("notice") is True or event.get("replayed") is True or event["kind"] == "service"
    clears = event.get("clears")
    return {field: event[field] for field in ("kind", "component", "state", "severity")} | {
        "seq": number(event.get("seq")),
        "subject": name(event.get("subject")) or "",
        "clears": str(clears) if type(clears) is int else name(clears),
        "lasting": event["state"] == "raised" and not one_off,
    }
