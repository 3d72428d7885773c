"""The likelihood of each life given its population, with the part's own speed integrated out on a grid."""

import numpy as np
from scipy import special

from edge_agent._table.records import Floats
from precompute_server._learning.fleet.likelihood import SPEEDS, NominalWear
from precompute_server._learning.population import Populations

_KNOT_QUANTILES = np.array([0, *special.ndtr(np.linspace(-2.4, 2.4, 9)), 1])
_HAZARD_DRAWS = 1024


class LifeLikelihood:
    """`rivals` is each life's hazard per hour from every other cause, at the moment that it ended.

    An effect is costly to evaluate, so it is tabulated at a few values among those asked for, and interpolated.
    """

    def __init__(self, wear: NominalWear, rivals: Floats, effect: str = "") -> None:
        self._wear, self._effect = wear, effect
        self._failed = np.array([life.failed for life in wear.lives])
        self._rivals = np.where(self._failed, rivals, 1.0)
        self._knots = np.zeros(1)
        self._table = wear.speed_table()

    def __call__(self, populations: Populations) -> Floats:
        if self._effect:
            self._cover(populations.effects[:, 0])
        table, shares = self._table, speed_shares(populations.mean[:, 0], populations.scatter[:, 0])
        logs: Floats = self._log_chances(table.survived * self._rivals[:, None] + table.broke, populations, shares)
        logs[:, [life.hours[0] > 0 for life in self._wear.lives]] -= np.log(shares @ table.arrived.T)
        return logs

    def hazards(self, draws: Populations) -> Floats:
        """This mechanism's hazard at each failure, as the other lives see it, so that no failure counts twice."""
        if not self._failed.any():
            return np.zeros(len(self._failed))
        draws = draws.take(np.linspace(0, len(draws.mean) - 1, _HAZARD_DRAWS).astype(int))
        table, shares = self._table, speed_shares(draws.mean[:, 0], draws.scatter[:, 0])
        survived, broke = (self._log_chances(part, draws, shares) for part in (table.survived, table.broke))
        own = np.logaddexp(survived + np.log(self._rivals), broke)
        hazards: Floats = np.exp(special.logsumexp(broke - own, axis=0) - special.logsumexp(survived - own, axis=0))
        return np.where(self._failed, hazards, 0.0)

    def _cover(self, values: Floats) -> None:
        """Tabulate again, unless the knots already suit these values."""
        wanted = np.quantile(values, _KNOT_QUANTILES)
        if len(self._knots) == 1 or abs(wanted - self._knots)[3:-3].max() > (wanted[-4] - wanted[3]) / 4:
            self._knots, self._table = wanted, self._wear.speed_table(self._effect, wanted)

    def _log_chances(self, chances: Floats, populations: Populations, shares: Floats) -> Floats:
        """[draw, life], from chances at [knot, life, speed]."""
        knots = np.arange(len(self._knots))
        places = np.interp(populations.effects[:, 0], self._knots, knots) if self._effect else np.zeros(len(shares))
        logs: Floats = np.zeros((len(shares), len(self._failed)))
        for knot in knots:
            near = np.flatnonzero(abs(places - knot) < 1)
            there = np.log(shares[near] @ chances[knot].T + 1e-300) + self._table.scale[knot]
            logs[near] += (1 - abs(places[near, None] - knot)) * there
        return logs


def speed_shares(mean: Floats, scatter: Floats) -> Floats:
    """[population, speed]: the share of its parts that has each speed."""
    shares: Floats = np.exp(-np.minimum(((SPEEDS - mean[:, None]) / scatter[:, None]) ** 2 / 2, 60))
    shares /= shares.sum(axis=1, keepdims=True)
    return shares
