"""Redraw a mechanism's trajectories given that its parts still work, however few of their kind would.

In logs, a part fails when `used + pace` reaches `strength`:

    used      the share of a typical life that it has flown
    pace      how much faster than typical its population ages. The parts on all arms share it
    strength  its own threshold and scatter, which the table gives as distributions rather than draws

The pace is integrated on a grid that reaches far beyond the bank's slowest draw, weighted by the chance that every part
has lasted. Each draw then moves to the same rank of that posterior, so that mechanisms stay aligned on their shared
factors, and takes a strength from among those that would have lasted. No draw is lost, and all weigh the same.
"""

from collections import defaultdict

import numpy as np

from edge_agent._prognostics import pace
from edge_agent._prognostics.bank import Indices, TrajectoryBank
from edge_agent._prognostics.sharing import normal_scores
from edge_agent._prognostics.strength import Strength, slope
from edge_agent._table.records import Floats

BROKEN = 1e12
"""The exposure of a part that is known to have failed."""
_STALE = 5e-4  # A redraw serves until exposure has moved by this share: nine minutes in 300 hours.
_NO_WEAR = -20.0
_NEVER = -700.0
_LEAST_IF_MEASURED = 1e-7  # As far as the table follows a threshold.


class Redrawer:
    """For one bank. It keeps the last redraw, which takes longer than the rest of a step and changes slowly."""

    def __init__(self, bank: TrajectoryBank) -> None:
        self._bank = bank
        self._strengths: dict[int, Strength] = {}
        self._last: tuple[list[int], Floats, list[Survivors]] = ([], np.zeros((0, bank.table.draw_count)), [])
        """The rows, their exposure and their redraw. It is replaced whole, since the page's threads share it."""

    def at(self, exposure: Floats) -> "list[Survivors]":
        """The rows in which some draw has failed, by mechanism. A measured row has a pace of its own."""
        bank = self._bank
        rows = np.flatnonzero((exposure >= bank.limit[1]).any(axis=1) & (exposure[:, 0] < BROKEN)).tolist()
        old, (last_rows, last_exposure, redrawn) = exposure[rows], self._last
        if rows != last_rows or (np.abs(old - last_exposure) > _STALE * old).any():
            groups = defaultdict(list)
            for row in rows:
                groups[id(bank.rows[row] if row in bank.measured else bank.rows[row].mechanism)].append(row)
                if row not in self._strengths:
                    self._strengths[row] = Strength(bank, row)
            redrawn = [Survivors(own, [self._strengths[row] for row in own], exposure) for own in groups.values()]
            if rows:
                self._draw(redrawn)
            self._last = (rows, old, redrawn)
        return redrawn

    def _draw(self, groups: "list[Survivors]") -> None:
        bank = self._bank
        normal = normal_scores(bank.table.draw_count)
        scores = normal[np.array([group.rank for group in groups])]
        used = [{term.factor for term in bank.rows[group.rows[0]].mechanism.terms} for group in groups]
        loadings = np.zeros((len(groups), len(bank.table.factors)))
        for column, factor in enumerate(bank.table.factors):
            if sum(users := [factor.name in names for names in used]) > 1:
                loadings[users, column] = scores[users] @ normal[_ranks(factor.draws)] / (normal @ normal)
        weights, scores = pace.infer(np.array([group.log_likelihood for group in groups]), scores, loadings)
        for group, posterior, own in zip(groups, weights, scores, strict=True):
            group.draw(posterior, _ranks(own))


class Survivors:
    """Some rows of one mechanism, given that all of them work. Arrays are [row, draw] or [row, grid]."""

    def __init__(self, rows: list[int], strengths: list[Strength], exposure: Floats) -> None:
        self.rows, self._strengths = rows, strengths
        log_life = np.array([strength.log_life for strength in strengths])
        self._exposure = np.maximum(exposure[rows], np.exp(log_life + _NO_WEAR))
        logs = np.log(self._exposure) - log_life
        self._used = logs.mean(axis=1, keepdims=True)
        self._prior = (logs - self._used).mean(axis=0)
        self.rank = _ranks(-self._prior)
        """Of each draw's pace, from fast to slow."""
        slowness = np.sort(-self._prior)
        self._grid = -pace.quantiles(slowness)
        quarter = len(slowness) // 4
        self._curve = strengths[0].curve(0.5 * pace.STEP * float(slowness[3 * quarter] - slowness[quarter]))
        self._lasted = self._log_lasting(self._used + self._grid)
        # Lasting may prove an assumed life wrong by any margin, but does not outweigh what the part has shown.
        least = _LEAST_IF_MEASURED if strengths[0].measured else 1e-100
        self._possible = np.exp(self._lasted) @ pace.PRIOR > least
        """By row: whether the table allows that it works at all."""
        self.log_likelihood = self._lasted[self._possible].sum(axis=0)

    def draw(self, weights: Floats, rank: Indices) -> None:
        """From the pace's posterior on the grid. It must come before `lives` and `chances`."""
        self._weights = weights
        self._pace = np.interp((rank + 0.5) / len(rank), weights.cumsum() - weights / 2, self._grid)
        worn, (at, logs) = self._used + self._pace, self._curve
        luck = np.array([strength.luck for strength in self._strengths]).take(rank, axis=1)
        own = np.interp(luck - self._log_lasting(worn), -logs, at)
        self._margin = np.empty((2, *own.shape))
        """[degraded or failed, row, draw]: each limit over the exposure, less one."""
        self._margin[1] = np.maximum(np.expm1(np.minimum(own - worn, -2 * _NO_WEAR)), 1e-12)
        shares = np.array([strength.shares for strength in self._strengths]) + self._strengths[0].share_slope * own
        self._margin[0] = np.maximum((self._margin[1] + 1) * np.minimum(shares, 1) - 1, 0)
        self._margin[:, ~self._possible] = 0
        self._working = (self._margin[0] > 0).mean(axis=1)

    def lives(self, rates: Floats) -> Floats:
        """[degraded or failed, row, draw]: the hours left."""
        ageing, trend = self._ageing(rates)
        lives: Floats = self._margin / (ageing * np.exp(trend * self._pace) + 1e-200)
        return lives

    def chances(self, rates: Floats, hours: float) -> Floats:
        """[now or after these hours, working or not failed, row]. The risk is integrated, not counted."""
        ageing, trend = self._ageing(rates)
        count = ageing.shape[1]
        more = np.log1p(ageing.sum(axis=1, keepdims=True) * (hours / count * np.exp(trend * self._grid)))
        lasting = np.exp(self._log_lasting(self._used + self._grid + more) - self._lasted) @ self._weights
        lasting *= self._possible
        sound = (self._margin[0] > ageing * (hours * np.exp(trend * self._pace))).sum(axis=1) / count
        return np.array([[self._working, self._possible], [sound * lasting, lasting]])

    def _ageing(self, rates: Floats) -> tuple[Floats, float]:
        """Rate over exposure at the typical pace, and its log's trend with pace: a slow past need not last."""
        ageing = rates[self.rows] / self._exposure
        trend = slope(self._prior, np.log(ageing[0] + 1e-200), ageing[0] > 0)
        return ageing * np.exp(-trend * self._prior), trend

    def _log_lasting(self, worn: Floats) -> Floats:
        return np.interp(worn, *self._curve, right=_NEVER)


def _ranks(values: Floats) -> Indices:
    return np.argsort(np.argsort(values, kind="stable"))
