"""The life of one unit, from its own posterior.

The model is that of matching on board, but the draws are not a table's. A unit unlike the few in the history leaves
only one or two of those with any weight. Here the draws move to where the readings put the unit.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from edge_agent._prognostics import forms
from edge_agent._prognostics.matching import WILD_PRIOR
from edge_agent._table.records import Floats
from precompute_server._learning.degradation.likelihood import PathModel
from precompute_server._learning.degradation.paths import DegradationPath
from precompute_server._learning.degradation.scaling import Scaling
from precompute_server._learning.sampler import Student, quantile_rows, weigh

LEVELS = np.array([0.05, 0.5, 0.95])
_LEAST_NOISE = 0.002  # In damage. Matching, too, adds this to every reading.
_DRAWS = 4096
_MOST_READINGS = 400
_OUTLIER_SIGMAS = 3.0
_WILD_SPREAD = 4.0  # Of the log of the speed.


class Prediction(NamedTuple):
    life: Floats
    """The 5th, 50th and 95th percentiles of the time at which the threshold is reached, on the file's clock."""
    fitted: bool = True
    """False if the unit more likely wears at a speed that its population does not have."""
    posterior: Student | None = None
    """Roughly where its parameters lie."""


@dataclass(frozen=True)
class LifeModel:
    scaling: Scaling
    shape: PathModel
    new_unit: Student
    noise: float
    wander: float
    """Both are in damage."""

    def predict(self, path: DegradationPath, draws: int = _DRAWS, guess: Student | None = None) -> Prediction:
        """A unit that has reached the threshold gets the time of that. A `guess` at its posterior saves work."""
        if (crossing := path.crossing(self.scaling.threshold, self.scaling.rising)) is not None:
            return Prediction(np.full(3, crossing))
        ages, damage = self.scaling.scaled(path.thinned(_MOST_READINGS))
        ages = np.maximum(ages, 0)
        wild = self.new_unit._replace(shape=self.new_unit.shape + np.diag(np.eye(self.shape.size)[0]) * _WILD_SPREAD**2)
        wild_odds = special.logit(WILD_PRIOR if len(ages) else 0)
        ranks = (np.arange(draws) * (5**0.5 - 1) / 2 + 0.5 / draws) % 1

        def log_density(points: Floats) -> tuple[Floats, ...]:
            logs, strayed, variance, now = self._filter(points, ages, damage)
            tame, untame = self.new_unit.log_density(points), wild.log_density(points) + wild_odds
            # The wander at failure, given that it leaves the unit short of the threshold today.
            log_alive = special.log_ndtr((1 - now - strayed) / np.sqrt(variance))
            strayed = strayed + np.sqrt(variance) * special.ndtri_exp(log_alive + np.log(ranks))
            return logs + log_alive + np.logaddexp(tame, untame), points, strayed, untame - tame

        posterior, weights, (points, strayed, odds) = weigh(
            log_density, guess or (wild if len(ages) else self.new_unit), draws
        )
        start, exponent, rate = self.shape.laws(points)
        level = self.shape.base + self.shape.sign * (1 - strayed)
        lives = forms.exposure_at(self.shape.form, self.shape.sign, start, exponent, level) / rate
        life = self.scaling.origin + self.scaling.typical_life * lives[quantile_rows(lives, LEVELS, weights)]
        return Prediction(life, bool(weights @ special.expit(odds) < 0.5), posterior)

    def _filter(self, points: Floats, ages: Floats, damage: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """A Kalman filter for each draw's wander.

        Gives the log-likelihood, the mean and variance of the wander at failure, and the trajectory's damage today.
        """
        paths = self.shape.damage(points, np.append(0, ages)).T
        used = np.minimum(np.append(0, ages)[:, None] * np.exp(np.clip(points[:, 0], -12, 12)), 2)
        noise = self.noise**2 + _LEAST_NOISE**2
        logs, strayed, variance = np.zeros((3, len(points)))
        for miss, step in zip(damage[:, None] - paths[1:], np.diff(used, axis=0) * self.wander**2, strict=True):
            variance += step
            surprise = miss - strayed
            squares = surprise**2
            # A reading that no draw comes near is more likely a bad reading, so it counts for less.
            total = np.maximum(variance + noise, squares.min() / _OUTLIER_SIGMAS**2)
            logs -= (squares / total + np.log(total)) / 2
            strayed += variance / total * surprise
            variance -= variance**2 / total
        return logs, strayed, variance + self.wander**2 * np.maximum(1 - used[-1], 1e-9), paths[-1]
