"""From exposure to reliability and remaining life, for every part, every function and the vehicle."""

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from edge_agent._prognostics.bank import TrajectoryBank
from edge_agent._prognostics.network import Network
from edge_agent._schema.messages import MAX_LIFE_HOURS, HealthState
from edge_agent._table.records import SYSTEM, Floats, Table
from firmware_bridge._errors import InputError

_QUANTILES = np.array([0.05, 0.5, 0.95])


class Estimate(NamedTuple):
    working: float
    """The probability of being neither degraded nor failed."""
    reliability: float
    life_hours: tuple[float, float, float]
    """The 5th, 50th and 95th percentiles of the life left, given that it has not failed."""

    @property
    def state(self) -> HealthState:
        if self.reliability < 0.5:
            return "critical"
        return "degraded" if self.working < 0.5 or self.reliability < 0.9 else "ok"


class Prognosis(NamedTuple):
    parts: dict[str, Estimate]
    functions: dict[str, Estimate]
    system: Estimate


class Predictor:
    """A table ready to run for one number of motors."""

    def __init__(self, table: Table, motor_count: int, skipped_motors: Sequence[int] = ()) -> None:
        self.bank = TrajectoryBank(table, motor_count, skipped_motors)
        # [mechanism, part]. A part with fewer mechanisms repeats its last, which a minimum does not mind.
        spans = list(self.bank.parts.values())
        most = max(rows.stop - rows.start for rows in spans)
        self._rows_by_part = np.array([[min(rows.start + n, rows.stop - 1) for rows in spans] for n in range(most)])
        try:
            self.network = Network(self.bank)
        except ValueError as error:
            raise InputError(f"table {table.name}: with {motor_count} motors, {error}; change the model") from None

    def on(self, bank: TrajectoryBank) -> "Predictor":
        """The same network over a resampled bank."""
        predictor = copy.copy(self)
        predictor.bank = bank
        return predictor

    def prognosis(self, exposure: Floats, rates: Floats) -> Prognosis:
        """The state at this exposure, and the life left if wear goes on at these rates."""
        chances = self.chances(exposure)
        lives = self.lives(exposure, rates, failed_only=not self.network.needs_degraded)
        means = np.concatenate(list(chances.values())).mean(axis=1).reshape(-1, 2).tolist()
        quantiles = life_quantiles(np.concatenate([life[-1:] for life in lives.values()])).tolist()
        estimates = {
            name: Estimate(working, reliability, (low, median, high))
            for name, (working, reliability), (low, median, high) in zip(chances, means, quantiles, strict=True)
        }
        system = estimates.pop(SYSTEM)
        return Prognosis({name: estimates.pop(name) for name in self.bank.parts}, estimates, system)

    def chances(self, exposure: Floats) -> dict[str, Floats]:
        """[working or not failed, draw] for every node."""
        parts = dict.fromkeys(self.bank.parts, np.ones((2, exposure.shape[1])))
        rows, survival = self.bank.survival_at_risk(exposure)
        for index, row in enumerate(rows.tolist()):
            part = self.bank.rows[row].part
            parts[part] = parts[part] * survival[:, index]
        return parts | self.network.chances(parts)

    def lives(self, exposure: Floats, rates: Floats, failed_only: bool = False) -> dict[str, Floats]:
        """[hours until degraded or failed, draw] for every node."""
        parts = self.part_lives(exposure, rates, failed_only)
        return parts | self.network.lives(parts)

    def part_lives(self, exposure: Floats, rates: Floats, failed_only: bool = False) -> dict[str, Floats]:
        hours = self.bank.limit[int(failed_only) :] - exposure
        hours /= rates + 1e-200
        shortest = np.array(np.inf)
        for rows in self._rows_by_part:
            shortest = np.minimum(hours.take(rows, axis=1), shortest)
        np.maximum(shortest, 0, out=shortest)
        return dict(zip(self.bank.parts, shortest.swapaxes(0, 1), strict=True))


def life_quantiles(lives: Floats) -> Floats:
    """For each line, the quantiles over the draws that have life left; zeros if none has."""
    ordered = np.minimum(lives, MAX_LIFE_HOURS)
    ordered.sort(axis=1)
    last = ordered.shape[1] - 1
    spent = (ordered <= 0).sum(axis=1, keepdims=True)
    position = np.minimum(np.maximum(spent + _QUANTILES * (last + 1 - spent) - 0.5, spent), last)
    cell, lines = position.astype(np.intp), np.arange(len(ordered))[:, None]
    below, above = ordered[lines, cell], ordered[lines, np.minimum(cell + 1, last)]
    quantiles: Floats = below + (above - below) * (position - cell)
    return quantiles
