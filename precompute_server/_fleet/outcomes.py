"""Counts the flights and failures in the fleet's store, each failure once."""

from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from precompute_server._fleet.reader import Fleet
from precompute_server._fleet.validation import Payload, mapping, name, number

_NOT_OURS = ("autopilot", "link", "agent")
_ARM_PARTS = ("propeller", "rotor", "esc")
_END_UNSEEN = ("log_ended", "link_lost", "reboot", "stopped", "power_lost")
_LONGEST_HOURS = 100.0
LATE_FLIGHTS = 3
"""A failure may be recorded after a test hop or two, and still be the one that raised the alarm. Assumed."""


@dataclass
class Sortie:
    """One flight, which may have been reported in several pieces."""

    last: Payload
    alarms: list[Payload] = field(default_factory=list)
    """Our own warnings and critical alarms, in order."""
    airborne: bool = False
    services: list[Payload] = field(default_factory=list)
    """The maintenance between it and the next."""
    ids: list[str] = field(default_factory=list)
    hours: float = 0.0
    passed: set[str] | None = None
    """The tests that could run, and passed. None from an agent that does not say."""

    @property
    def cause(self) -> str | None:
        """The part that its first critical alarm names. What comes after, such as the crash, is a consequence."""
        return next((alarm["component"] for alarm in self.alarms if alarm.get("severity") == "critical"), None)

    @property
    def end_unseen(self) -> bool:
        return self.last.get("ended") in _END_UNSEEN


class Failure(NamedTuple):
    part: str
    sortie: int
    recorded: bool
    """A maintenance record says so, and not only a critical alarm."""


def read_sorties(fleet: Fleet, vehicle: str) -> list[Sortie]:
    """Arming on the bench is no flight, unless a critical alarm is what kept it on the ground."""
    sorties = [sortie for sortie in _joined(fleet, vehicle) if sortie.airborne or sortie.cause]
    eras: dict[str, list[Sortie]] = {}
    for sortie in sorties:
        eras.setdefault(str(sortie.last.get("history")), []).append(sortie)
    records = [event.payload for event in fleet.events(vehicle, kind="service")]
    for record in sorted(records, key=lambda record: (_hours(record), number(record.get("seq")) or 0)):
        if sorties and not mapping(record.get("evidence")).get("history_from_ground"):
            era = eras.get(str(record.get("history")), sorties)
            flown = bisect_right(era, _hours(record) + 1e-6, key=lambda sortie: _hours(sortie.last))
            era[max(flown - 1, 0)].services.append(record)
    return sorties


def _hours(payload: Payload) -> float:
    return number(payload.get("flight_hours")) or 0.0


def _joined(fleet: Fleet, vehicle: str) -> Iterator[Sortie]:
    sortie = None
    seen: set[tuple[str, str]] = set()
    for flight in fleet.flights(vehicle):
        payload = flight.payload
        sortie = sortie or Sortie({})
        sortie.last = {key: payload.get(key) for key in ("history", "flight_hours", "ended")}
        sortie.airborne |= number(payload.get("air_s")) != 0
        sortie.ids.append(str(payload.get("id")))
        sortie.hours += min(max(number(payload.get("duration_s")) or 0.0, 0.0) / 3600, _LONGEST_HOURS)
        if isinstance(passed := payload.get("passed"), list):
            sortie.passed = {test for test in passed if isinstance(test, str)}
        listed = payload.get("events")
        for alarm in map(mapping, listed if isinstance(listed, list) else []):
            identity = (str(alarm.get("id") or len(seen)), str(alarm.get("severity")))
            if name(alarm.get("component")) not in (None, *_NOT_OURS) and identity not in seen:
                seen.add(identity)
                sortie.alarms.append(dict(alarm))
        if payload.get("ended") != "continues":
            yield sortie
            sortie = None
    if sortie:
        yield sortie


def read_failures(sorties: list[Sortie]) -> list[Failure]:
    """The failures of one vehicle. A maintenance record names the part better than an alarm does."""
    alarmed: dict[int, Failure] = {}
    recorded: list[Failure] = []
    broken: set[str] = set()
    unexplained: set[int] = set()
    for index, sortie in enumerate(sorties):
        if cause := sortie.cause:
            alarmed[index] = Failure(cause, index, False)
            unexplained.add(index)
        for record in sortie.services:
            part, action = record["component"], mapping(record.get("evidence")).get("action")
            recent = range(index, index - LATE_FLIGHTS - 1, -1)
            matches = [at for at in recent if at in unexplained and _explains(part, alarmed[at].part, at == index)]
            if action in ("replaced", "pack"):
                broken.discard(part)
                # A part swapped in the same visit may yet be recorded as failed.
                unexplained.difference_update(at for at in matches if at != index)
            elif action == "failed" and part not in broken:
                broken.add(part)
                if matches:
                    alarmed[matches[0]] = Failure(part, matches[0], True)
                    unexplained.remove(matches[0])
                elif not cause:
                    recorded.append(Failure(part, index, True))
        repaired = [r["component"] for r in sortie.services if mapping(r.get("evidence")).get("action") == "replaced"]
        if cause and any(_explains(part, cause, False) for part in repaired):
            unexplained.discard(index)
    return [*alarmed.values(), *recorded]


def _explains(part: str, alarmed: str, same_flight: bool) -> bool:
    kind, _, motor = part.partition(".")
    on_that_arm = kind in _ARM_PARTS and alarmed in ("propulsion", f"propulsion.{motor}")
    # An alarm on the frame is a crash, whatever caused it. But a crash breaks propellers more often than the reverse.
    return part == alarmed or on_that_arm or (same_flight and alarmed == "frame" and kind != "propeller")
