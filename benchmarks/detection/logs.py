"""The labelled logs: what each shows, whose it is, and whether limits may be chosen on it."""

import csv
import functools
import itertools
from pathlib import Path
from typing import NamedTuple

from firmware_bridge import Sample, read_log

FLIGHTS = Path(__file__).resolve().parents[3] / "shared/flights"
HELD_OUT = frozenset(
    {"beastayyg", "dronekit-server", "fdeedat", "japaredes", "joeydouglas", "nitaym", "saminhasan"}
    | {"tlog-2013", "tlog-olivieri"}
)
"""Airframes that are scored, and on which no limit is chosen."""
_HEALTHY_REAL = (
    *("quiver/pt1_*", "quiver/pt2_*", "quiver-mavlink/pt1_108.tlog", "crazypad/normal_flight/*", "tlog-*/*"),
    *("px4/esc_status_log.ulg", "px4/quadrotor_local.ulg", "px4/battery_brownout.ulg", "dronekit/fs-batt.tlog"),
)
_ONE_VEHICLE = ("quiver/pt1_*", "crazypad/normal_flight/*", "tlog-olivieri/*")
_SECOND_RECORDINGS = ("quiver-mavlink/*", "saminhasan/*.tlog")


class Log(NamedTuple):
    path: Path
    labels: dict[str, str]
    healthy: bool
    vehicle: str
    """Empty unless it is known to be one of several flights of one vehicle."""

    @property
    def name(self) -> str:
        return self.labels["file"]

    @property
    def airframe(self) -> str:
        folder = self.name.partition("/")[0]
        return self.path.stem if folder in ("px4", "dronekit") else folder.removesuffix("-mavlink")

    @property
    def held_out(self) -> bool:
        return self.airframe in HELD_OUT

    @property
    def is_repeat(self) -> bool:
        """Another log holds the same flight."""
        return any(map(Path(self.name).match, _SECOND_RECORDINGS))


@functools.cache
def labelled(flights: Path, *folders: str) -> list[Log]:
    """A vehicle's logs are in the order in which they were flown."""
    logs = []
    for folder in folders:
        with (flights / folder / "labels.csv").open(encoding="utf-8") as file:
            for row in sorted(csv.DictReader(file), key=lambda row: (row.get("order", ""), row["file"])):
                name = Path(row["file"])
                healthy = row.get("label") == "healthy" or row.get("fault") == "none"
                healthy |= folder == "real" and any(map(name.match, _HEALTHY_REAL)) and name.stem != "pt1_088"
                vehicle = row.get("vehicle") or (name.parts[0] if any(map(name.match, _ONE_VEHICLE)) else "")
                logs.append(Log(flights / folder / name, row, healthy, vehicle))
    return logs


def by_vehicle(logs: list[Log]) -> dict[str, list[Log]]:
    known = sorted((log for log in logs if log.vehicle and not log.is_repeat), key=lambda log: log.vehicle)
    return {vehicle: list(group) for vehicle, group in itertools.groupby(known, lambda log: log.vehicle)}


@functools.lru_cache(maxsize=16)
def samples(path: Path) -> list[Sample]:
    return list(read_log(path))
