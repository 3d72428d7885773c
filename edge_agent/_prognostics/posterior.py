"""The bank after matching: each row's draws resampled to equal weight, so that the predictor runs on it unchanged."""

import numpy as np

from edge_agent._prognostics.bank import Indices, shuffled
from edge_agent._prognostics.matching import Matcher, span, wild_speeds
from edge_agent._prognostics.predictor import Predictor
from edge_agent._prognostics.sharing import normal_scores, share
from edge_agent._table.records import Floats

_INFORMED_SHARE = 0.9  # Effective draws, below which the measurements have told us something.


class Posterior:
    def __init__(self, predictor: Predictor, exposure: Floats, matchers: dict[int, Matcher]) -> None:
        bank, count = predictor.bank, predictor.bank.table.draw_count
        self.predictor = predictor
        self.inferred: dict[str, float] = {}
        self.unfitted: set[int] = set()
        """Rows that no trajectory of the table fits."""
        beliefs = {
            row: belief
            for row, matcher in matchers.items()
            if _is_informed(belief := matcher.belief(), count) or matcher.inspected
        }
        self.measured = set(beliefs)
        self._index: Indices | None = None
        """Into the flattened array."""
        if not beliefs:
            return
        self.unfitted = {row for row, belief in beliefs.items() if belief.weights[count:].sum() > 0.5}
        tame = {
            row: b.weights[:count] / b.weights[:count].sum() for row, b in beliefs.items() if row not in self.unfitted
        }
        extra, self.inferred = share(bank, exposure, tame)

        self._index = np.arange(exposure.size).reshape(exposure.shape)
        self._speed = np.ones(exposure.shape)
        now, at_failure = np.zeros(exposure.shape), np.zeros(exposure.shape)
        for row in beliefs.keys() | extra.keys():
            weights = beliefs[row].weights if row in beliefs else np.repeat([1.0, 0.0], count)
            chosen = resample(weights * np.tile(np.exp(extra.get(row, np.zeros(count))), 2))
            self._index[row], self._speed[row] = row * count + chosen % count, wild_speeds(count)[chosen]
            if row in beliefs:
                belief = beliefs[row]
                mechanism, name = bank.rows[row].mechanism, bank.rows[row].name
                used = self.take(exposure)[row] / np.maximum(bank.limit[1, row, chosen % count], 1e-300)
                ahead = mechanism.wander * span(mechanism) * np.sqrt(np.clip(1 - used, 0, 1))
                noise = [normal_scores(count)[shuffled(count, f"{name} {when}")] for when in ("now", "ahead")]
                now[row] = belief.wander[chosen] + belief.wander_sd * noise[0]
                at_failure[row] = now[row] + ahead * noise[1]
        self.predictor = predictor.on(bank.resampled(self._index, now, at_failure, self.measured))

    def take(self, values: Floats) -> Floats:
        """Exposures or rates of the table's draws, as those of the resampled ones."""
        return values if self._index is None else values.take(self._index) * self._speed


def resample(weights: Floats) -> Indices:
    """Half as many draws as there are weights, each in proportion to its weight.

    A trajectory that survives keeps its column, so that rows stay aligned on their shared factors as far as they can.
    """
    count = len(weights) // 2
    picks = np.searchsorted(np.cumsum(weights / weights.sum()), (np.arange(count) + 0.5) / count)
    first = (np.diff(picks, prepend=-1) > 0) & (picks < count)
    chosen = np.full(count, -1)
    chosen[picks[first]] = picks[first]
    chosen[chosen < 0] = picks[~first]
    return chosen


def _is_informed(belief: tuple[Floats, Floats, float], count: int) -> bool:
    weights = belief[0]
    return bool(1 / np.sum(weights**2) < _INFORMED_SHARE * count or weights[count:].sum() > 1 - _INFORMED_SHARE)
