"""The `unit,time,value` file."""

from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np

from edge_agent._table.records import Floats
from firmware_bridge._errors import InputError
from firmware_bridge._intake.sheets import open_sheet

_COLUMNS = ("unit", "time", "value")
_SUMMARIES = ("total", "totals", "grand total", "sum", "mean", "average")
_LARGEST = 1e100  # So that squares do not overflow.


class DegradationPath(NamedTuple):
    """One unit's readings in order of time, one for each moment."""

    times: Floats
    values: Floats

    def until(self, time: float) -> "DegradationPath":
        return DegradationPath(self.times[self.times <= time], self.values[self.times <= time])

    def thinned(self, most: int) -> "DegradationPath":
        """Evenly chosen readings, with the first and the last."""
        kept = np.linspace(0, len(self.times) - 1, min(most, len(self.times))).round().astype(int)
        return DegradationPath(self.times[kept], self.values[kept])

    def crossing(self, threshold: float, rising: bool) -> float | None:
        """When it first reached the threshold, by a straight line between the readings on either side."""
        beyond = np.flatnonzero(self.values >= threshold if rising else self.values <= threshold)
        if not len(beyond):
            return None
        if not (after := beyond[0]):
            return float(self.times[0])
        share = (threshold - self.values[after - 1]) / (self.values[after] - self.values[after - 1])
        return float(self.times[after - 1] + share * (self.times[after] - self.times[after - 1]))


def read_paths(path: Path) -> dict[str, DegradationPath]:
    """Rows with no value are skipped, and readings of one moment averaged. Raises InputError."""
    readings: dict[str, dict[float, list[float]]] = {}
    with open_sheet(path, set(_COLUMNS).issubset, "the columns unit, time and value") as sheet:
        unit_column, time_column, value_column = (sheet.columns[name] for name in _COLUMNS)
        for row in sheet:
            value = sheet.optional_number(row, value_column)
            if value is None and sheet.optional_number(row, time_column) is None:
                continue
            if not (unit := row.cells[unit_column]):
                raise sheet.error(row.line, "'unit' is empty; name the unit on every row")
            moments = readings.setdefault(unit, defaultdict(list))
            if value is None:
                continue
            time = sheet.number(row, time_column)
            if max(abs(time), abs(value)) > _LARGEST:
                raise sheet.error(row.line, f"holds a number beyond {_LARGEST:g}; correct it, or leave the value empty")
            moments[time].append(value)
    if not readings:
        raise InputError(f"{path}: has no rows under its header; add readings")
    for unit, moments in readings.items():
        if unit.casefold().rstrip(":") in _SUMMARIES and len(moments) == 1:
            raise InputError(f"{path}: {unit!r} looks like a spreadsheet's summary row; delete it, or rename that unit")
    return {
        unit: DegradationPath(
            np.array(sorted(moments)), np.array([sum(v) / len(v) for _, v in sorted(moments.items())])
        )
        for unit, moments in readings.items()
    }
