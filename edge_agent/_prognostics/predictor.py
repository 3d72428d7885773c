"""From exposure to reliability and remaining life, for every part, every function and the vehicle."""

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from edge_agent._prognostics.bank import TrajectoryBank
from edge_agent._prognostics.network import Network
from edge_agent._prognostics.survivors import BROKEN, Redrawer
from edge_agent._schema.messages import MAX_LIFE_HOURS, HealthState
from edge_agent._table.records import SYSTEM, Floats, Table
from firmware_bridge._errors import InputError

_QUANTILES = np.array([0.05, 0.5, 0.95])
_ENOUGH_DRAWS = 16
FLIGHT_HOURS = 0.5
DEGRADED_RISK, CRITICAL_RISK = 0.005, 0.05


class Estimate(NamedTuple):
    """All but the reliability are given that it works now."""

    working: float
    """The probability of not being degraded. For a function or the vehicle, with each part in its likelier state."""
    reliability: float
    """The probability of not having failed by now."""
    life_hours: tuple[float, float, float]
    """The 5th, 50th and 95th percentiles of the life left."""
    risk: float
    """The probability of wearing out in the next FLIGHT_HOURS."""

    @property
    def state(self) -> HealthState:
        if self.risk >= CRITICAL_RISK:
            return "critical"
        return "degraded" if self.working < 0.5 or self.risk >= DEGRADED_RISK else "ok"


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
        self._first_rows = [rows.start for rows in spans]
        self._part_of = np.repeat(range(len(spans)), [rows.stop - rows.start for rows in spans]).tolist()
        self._redrawer = Redrawer(self.bank)
        try:
            self.network = Network(self.bank)
        except ValueError as error:
            raise InputError(f"table {table.name}: with {motor_count} motors, {error}; change the model") from None

    def on(self, bank: TrajectoryBank) -> "Predictor":
        """The same network over a resampled bank."""
        predictor = copy.copy(self)
        predictor.bank, predictor._redrawer = bank, Redrawer(bank)
        return predictor

    def prognosis(self, exposure: Floats, rates: Floats) -> Prognosis:
        """The state at this exposure, and the life left if wear goes on at these rates."""
        lives = self.lives(exposure, rates, failed_only=not self.network.needs_degraded)
        quantiles = life_quantiles(np.concatenate([life[-1:] for life in lives.values()])).tolist()
        outlook = self._outlook(exposure, rates, FLIGHT_HOURS).tolist()
        estimates = {
            name: Estimate(working, reliability, (low, median, high), risk)
            for name, (working, reliability, risk), (low, median, high) in zip(lives, outlook, quantiles, strict=True)
        }
        system = estimates.pop(SYSTEM)
        return Prognosis({name: estimates.pop(name) for name in self.bank.parts}, estimates, system)

    def risks(self, exposure: Floats, rates: Floats, hours: float) -> dict[str, float]:
        """For every node, the chance of wearing out within these hours, given that the parts work now."""
        risks = self._outlook(exposure, rates, hours)[:, 2].tolist()
        return dict(zip([*self.bank.parts, *self.network.names], risks, strict=True))

    def lives(self, exposure: Floats, rates: Floats, failed_only: bool = False) -> dict[str, Floats]:
        """[hours until degraded or failed, draw] for every node, given that the parts work now."""
        parts = self.part_lives(exposure, rates, failed_only)
        return parts | self.network.lives(parts)

    def part_lives(self, exposure: Floats, rates: Floats, failed_only: bool = False) -> dict[str, Floats]:
        hours = self.bank.limit[int(failed_only) :] - exposure
        hours /= rates + 1e-200
        for survivors in self._redrawer.at(exposure):
            hours[:, survivors.rows] = survivors.lives(rates)[int(failed_only) :]
        shortest = np.array(np.inf)
        for rows in self._rows_by_part:
            shortest = np.minimum(hours.take(rows, axis=1), shortest)
        np.maximum(shortest, 0, out=shortest)
        return dict(zip(self.bank.parts, shortest.swapaxes(0, 1), strict=True))

    def _outlook(self, exposure: Floats, rates: Floats, hours: float) -> Floats:
        """[node, working or reliability or risk], as in an Estimate."""
        bank, count = self.bank, exposure.shape[1]
        # [now or later, working or not failed, row], given that each row has not failed now.
        given = np.ones((2, 2, len(bank.rows)))
        parts = np.ones((len(bank.parts), 2, count + 3))
        rows, survival = bank.survival_at_risk(exposure)
        for index, row in enumerate(rows.tolist()):
            parts[self._part_of[row], :, :count] *= survival[:, index]
        given[0][:, rows] = survival.sum(axis=2) / count
        ahead, redrawn = exposure + rates * hours, self._redrawer.at(exposure)
        for survivors in redrawn:
            ahead[survivors.rows] = 0
        rows, survival = bank.survival_at_risk(ahead)
        given[1][:, rows] = survival.sum(axis=2) / count
        given /= np.maximum(given[0, 1], 1e-300)
        for survivors in redrawn:
            given[..., survivors.rows] = survivors.chances(rates, hours)
        given[..., exposure[:, 0] >= BROKEN] = 0

        # After the draws come three more columns for the network: now, later, and each part in its likelier state,
        # so that many small doubts do not add up to a verdict.
        now, later = np.multiply.reduceat(given, self._first_rows, axis=2)
        parts[..., count:] = np.array([now, later, now >= 0.5]).T
        gates = self.network.chances(dict(zip(bank.parts, parts, strict=True)))
        nodes = np.concatenate([parts, list(gates.values())])
        working = np.concatenate([now[0], nodes[len(parts) :, 0, -1]])
        risk = np.maximum(1 - nodes[:, 1, -2] / np.maximum(nodes[:, 1, -3], 1e-300), 0)
        if self.network.is_redundant:
            risk[len(parts) :] = np.maximum(risk[len(parts) :], self._shared_risks(exposure, rates * hours))
        return np.array([working, nodes[:, 1, :count].sum(axis=1) / count, risk]).T

    def _shared_risks(self, exposure: Floats, added: Floats) -> Floats | float:
        """By gate, draw by draw: a factor that redundant parts share wears them out together. It needs draws left."""
        now, later = (
            np.multiply.reduceat(self.bank.survival(each), self._first_rows, axis=1)
            for each in (exposure, exposure + added)
        )
        weights = now[1].prod(axis=0)
        if weights.sum() < _ENOUGH_DRAWS:
            return 0.0
        given = (later / np.maximum(now[1], 1e-300)).swapaxes(0, 1)
        gates = self.network.chances(dict(zip(self.bank.parts, given, strict=True)))
        risks: Floats = 1 - np.array([chance[1] for chance in gates.values()]) @ weights / weights.sum()
        return risks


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
