"""Read the logs, tell plainly different vehicles apart, and replay each vehicle's logs on a fresh history."""

import hashlib
import os
from collections.abc import Callable, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from edge_agent._config import Config
from edge_agent._detectors.registry import blocked_checks
from edge_agent._replay import LogFile, import_logs
from edge_agent._schema.messages import Event, Flight
from edge_agent._store.opening import open_checkpointer
from edge_agent._store.state import State
from edge_agent._table.records import Table
from firmware_bridge._errors import InputError
from firmware_bridge._intake import printable
from firmware_bridge._logs import format_names, read_log
from precompute_server._views.causes import present_causes
from precompute_server._views.indicators import measured
from precompute_server._views.report.findings import Record, judge, overall
from precompute_server._views.report.scan import Scan, scan

# A lithium pack is armed at between about 3.5 and 4.35 V a cell, so a wider ratio means another number of cells.
_SAME_PACK_RATIO = 1.3
# Twice the speed is four times the thrust, which no payload explains.
_SAME_ROTOR_RATIO = 2.0
_FLIGHT_FIELDS = ("id", "time", "t", "duration_s", "air_s", "ended", "firmware", "indicators")


class Log(NamedTuple):
    path: Path
    name: str
    scan: Scan


def gather(files: Sequence[LogFile], table: Table, config: Config, progress: Callable[[str], None]) -> Record:
    """The whole report as plain data. Raises InputError if there is no log, or a named file is not one."""
    logs, problems = _read(files, config, progress)
    if not logs:
        raise InputError(f"no flight log was found; give {format_names()} files, or a folder of them")
    groups = enumerate(_by_vehicle(logs), 1)
    vehicles = [_replay(number, group, table, config, progress) for number, group in groups]
    verdict = overall(vehicles, problems)
    return {"verdict": verdict, "table": table.digest, "vehicles": vehicles, "problems": problems}


def _read(files: Sequence[LogFile], config: Config, progress: Callable[[str], None]) -> tuple[list[Log], list[Record]]:
    logs: dict[bytes, Log] = {}
    problems = []
    root = os.path.commonpath([os.path.dirname(os.path.abspath(file.path)) for file in files] or ["."])
    for number, (path, named) in enumerate(files, 1):
        name = printable(os.path.relpath(path, root))  # A report gets passed on, so it holds no full paths.
        progress(f"Reading {number} of {len(files)}: {name[-40:]}")
        try:
            samples = read_log(path, config.bridge)
            with path.open("rb") as file:
                digest = hashlib.file_digest(file, "sha256").digest()
            if digest in logs:
                problems.append({"log": name, "kind": "duplicate", "reason": f"The same as {logs[digest].name}."})
                continue
            logs[digest] = Log(path, name, found := scan(samples))
            trouble = ("damaged", found.damage)
        except InputError as error:
            if named:
                raise
            trouble = ("skipped", str(error))
        if trouble[1]:
            problems.append({"log": name, "kind": trouble[0], "reason": _without_path(trouble[1], path)})
    return list(logs.values()), problems


def _without_path(text: str, path: Path) -> str:
    return printable(text.removeprefix(f"{path}: ").replace(str(path), path.name), 600)


def _differ(one: Scan, other: Scan) -> bool:
    """What a log does not say is no difference."""
    pairs = ((one.autopilot, other.autopilot), (one.motor_count, other.motor_count))
    if any(ours and theirs and ours != theirs for ours, theirs in pairs):
        return True
    levels = ((one.pack_v, other.pack_v, _SAME_PACK_RATIO), (one.cruise_rpm, other.cruise_rpm, _SAME_ROTOR_RATIO))
    return any(ours and theirs and max(ours / theirs, theirs / ours) > ratio for ours, theirs, ratio in levels)


def _by_vehicle(logs: list[Log]) -> list[list[Log]]:
    groups: list[list[Log]] = []
    for log in logs:
        for group in groups:
            if not any(_differ(log.scan, other.scan) for other in group):
                group.append(log)
                break
        else:
            groups.append([log])
    return [_in_order(group) for group in groups]


def _in_order(logs: list[Log]) -> list[Log]:
    """By date, since a later flight clears an alarm. A log with no date keeps its place."""
    dated = iter(sorted((log for log in logs if log.scan.unix_s), key=lambda log: log.scan.unix_s or 0))
    return [next(dated) if log.scan.unix_s else log for log in logs]


def _replay(number: int, logs: list[Log], table: Table, config: Config, progress: Callable[[str], None]) -> Record:
    by_path = {log.path: log for log in logs}
    flights: list[Record] = []
    events: list[Record] = []

    with closing(State(None)) as state:
        start = partial(open_checkpointer, state, None, table, True, config, live=False)
        done = 0
        for path, item in import_logs([LogFile(log.path, True) for log in logs], state, start, config):
            log = by_path[path]
            if isinstance(item, Event) and item.kind != "damaged_log":
                events.append({**item.to_dict(), "log": log.name, "message": _without_path(item.message, path)})
            elif isinstance(item, Flight):
                flights.append({"number": len(flights) + 1, **_flight(item.to_dict(), log)})
            elif isinstance(item, bool):
                done += 1
                progress(f"Vehicle {number}: checked {done} of {len(logs)}")
        health = start().pipeline.health().to_dict()
    judged = judge(flights, events, health if flights else {})
    for found in judged["findings"]:
        is_open = "diagnosis" in found and not found["cleared"]
        found["believed"] = present_causes(found["diagnosis"], health, table) if is_open else None
    flown = {flight["log"] for flight in flights}
    return {
        "number": number,
        **_identity(logs),
        "logs": [log.name for log in logs],
        "logs_without_flight": [log.name for log in logs if log.name not in flown],
        "parts": health["components"] if flights else {},
        "indicators": measured(flights),
        **judged,
    }


def _flight(summary: Record, log: Log) -> Record:
    trace = log.scan.trace_at(summary["t"])
    return {
        **{key: summary.get(key) for key in _FLIGHT_FIELDS},
        "log": log.name,
        "vibration_metric": log.scan.vibration_metric,
        "checks_off": blocked_checks(trace.census.counts),
        "plots": trace.plots(),
    }


def _identity(logs: list[Log]) -> dict[str, Any]:
    keys = ("autopilot", "motor_count", "pack_v")
    return {key: max(filter(None, (getattr(log.scan, key) for log in logs)), default=None) for key in keys}
