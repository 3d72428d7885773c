"""The wear that a vehicle's history adds up to under one table."""

import math
from typing import Any

import numpy as np

from edge_agent._table.records import Floats, Table
from edge_agent._wear.outlook import Engine, Outlook
from edge_agent._wear.signals import Levels, Segment

# Life is projected at the wear rate of recent flying, so that it does not leap with every climb.
_USAGE_MEMORY_HOURS = 5.0
_USAGE_PRIOR_HOURS = 0.1


class Ledger:
    """A fold over history: the same entries in the same order always give the same ledger."""

    def __init__(self, table: Table, motor_count: int) -> None:
        self.engine = Engine(table, motor_count)
        self.bank = self.engine.bank
        self.expected_rates = self.bank.rates({})
        self.exposure: Floats = np.zeros_like(self.expected_rates)
        self.usage_rates = self.expected_rates.copy()
        self.flight_hours = 0.0
        self.beyond_table: set[str] = set()
        """Gauges that have been outside the table's limits, where wear was undercounted."""
        self._usage_hours = _USAGE_PRIOR_HOURS
        self._outlook: Outlook | None = None

    def apply(self, segment: Segment) -> Floats:
        """Returns the segment's wear rates."""
        return self.advance(segment.seconds / 3600, self.bank.stress(segment.levels))

    def advance(self, hours: float, stress: Levels) -> Floats:
        rates = self.bank.rates(stress)
        self.exposure += rates * hours
        self.flight_hours += hours
        self._usage_hours = self._usage_hours * math.exp(-hours / _USAGE_MEMORY_HOURS) + hours
        self.usage_rates += (rates - self.usage_rates) * (hours / self._usage_hours)
        self.beyond_table |= self.bank.beyond_limits(stress)
        self._outlook = None
        return rates

    def outlook(self) -> Outlook:
        """Inference runs only when wear has advanced."""
        if self._outlook is None:
            self._outlook = self.engine.outlook(self.exposure, self.usage_rates)
        return self._outlook

    def resized(self, motor_count: int) -> "Ledger":
        ledger = Ledger(self.bank.table, motor_count)
        ledger.restore(self.snapshot())
        return ledger

    def snapshot(self) -> dict[str, Any]:
        """A shortcut past the history so far. It is good for this table alone."""
        arrays = np.stack([self.exposure, self.usage_rates], axis=1).astype("<f8")
        return {
            "table": self.bank.table.digest,
            "flight_hours": self.flight_hours,
            "usage_hours": self._usage_hours,
            "beyond_table": sorted(self.beyond_table),
            "rows": {row.name: values.tobytes() for row, values in zip(self.bank.rows, arrays, strict=True)},
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        self.flight_hours = snapshot["flight_hours"]
        self._usage_hours = snapshot["usage_hours"]
        self.beyond_table = set(snapshot["beyond_table"])
        for index, row in enumerate(self.bank.rows):
            if row.name in snapshot["rows"]:
                values = np.frombuffer(snapshot["rows"][row.name], "<f8").reshape(2, -1)
                self.exposure[index], self.usage_rates[index] = values
        self._outlook = None
