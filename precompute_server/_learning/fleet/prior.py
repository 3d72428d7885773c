"""What a table claims about a population's mean speed and scatter, and how far that may be wrong."""

import math

import numpy as np
from scipy import special
from scipy.stats import Mixture, Normal

from edge_agent._prognostics.matching import span
from edge_agent._table.records import Floats
from precompute_server._learning.fleet.likelihood import OFFSET, SPEED_STEP, NominalWear
from precompute_server._learning.population import Populations, Posterior

MEAN_RANGE = (-2.5, 4.0)
_LOG_SCATTER_RANGE = (math.log(SPEED_STEP), math.log(1.5))
_EFFECT_RANGE = 3.5  # In standard deviations.
_AS_TABLED = 0.08  # A life within about 15 % of the table's, two of these, is not worth calling wrong.
_LEAST_SCATTER = 0.04
_OFFSET_SPANS = 0.4
_SLOPE_SD = 0.4  # A factor worth naming changes life by tens of percent per standard deviation.
# Assumed, of the log: the scatter between vehicles is 0.15, and nine times in ten between 0.03 and 0.66.
_VEHICLE_SCATTER = Normal(mu=math.log(0.15), sigma=0.9)
_BINS = 20


class TablePrior:
    """The coordinates are the mean speed, the logs of the scatters of parts and of vehicles, and any effect."""

    def __init__(self, wear: NominalWear, effect: str = "") -> None:
        stated = float(wear.draw_speeds().std())
        self._doubt = doubt = max(stated, _AS_TABLED)
        # A table that claims to know its rate exactly is held to that.
        tolerance = min(max(stated / 4, SPEED_STEP), _AS_TABLED)
        scatter = math.log(max(float(wear.mechanism.scatter.std()), _LEAST_SCATTER))
        # Estimates start from the table's own doubt, with a heavy tail in case that is overconfident.
        any_scatter = Normal(mu=math.log(0.3), sigma=1.0)
        self._mean = Mixture([Normal(mu=0, sigma=doubt), Normal(mu=0, sigma=max(doubt, 1.2))], weights=[0.9, 0.1])
        self._scatter = Mixture([Normal(mu=scatter, sigma=0.4), any_scatter], weights=[0.9, 0.1])
        any_mean = Mixture([Normal(mu=0, sigma=max(doubt, 0.7)), Normal(mu=0, sigma=1.5)], weights=[0.8, 0.2])
        self._right = Normal(mu=0, sigma=tolerance), Normal(mu=scatter, sigma=0.2)
        self._wrong = any_mean, any_scatter
        sd, size = _OFFSET_SPANS * span(wear.mechanism) if effect == OFFSET else _SLOPE_SD, 4 if effect else 3
        self._marginals = [self._mean, self._scatter, _VEHICLE_SCATTER, Normal(mu=0, sigma=sd)][:size]
        effect_range = (-_EFFECT_RANGE * sd, _EFFECT_RANGE * sd)
        self._ranges = np.array([MEAN_RANGE, _LOG_SCATTER_RANGE, _LOG_SCATTER_RANGE, effect_range][:size]).T
        self.centre = np.array([0, np.clip(scatter, *_LOG_SCATTER_RANGE), _VEHICLE_SCATTER.mean(), 0][:size])
        self.spread = np.array([1, 0.8, 0.8, sd][:size])

    def at(self, points: Floats) -> tuple[Populations, Floats]:
        inside = np.clip(points, *self._ranges)
        logs = np.log([prior.pdf(column) for prior, column in zip(self._marginals, inside.T, strict=True)])
        populations = Populations(inside[:, :1], np.exp(inside[:, 1:2, None]), inside[:, 3:], np.exp(inside[:, 2]))
        return populations, np.where((inside == points).all(axis=1), logs.sum(axis=0), -np.inf)

    def log_evidence(self, posterior: Posterior) -> Floats:
        """If the table's parameters are right, and if its rate or a scatter is wrong.

        A table is right about vehicles if they differ by no more than its doubt, which is all that their parts share.
        These are other priors for the same likelihood, so each is the posterior's mean of a ratio of priors.
        """
        means, scatters = posterior.draws.mean[:, 0], np.log(posterior.draws.scatter[:, 0])
        right_mean, wrong_mean = (prior[0].pdf(means) for prior in (self._right, self._wrong))
        right_scatter, wrong_scatter = (prior[1].pdf(scatters) for prior in (self._right, self._wrong))
        mean, scatter = self._mean.pdf(means), self._scatter.pdf(scatters)
        covered = (posterior.draws.vehicle_scatter <= self._doubt) / _VEHICLE_SCATTER.cdf(math.log(self._doubt))
        right = right_mean * right_scatter * covered
        either = np.array([right, 0.8 * wrong_mean * scatter + 0.2 * right_mean * wrong_scatter])
        return np.asarray(posterior.log_evidence + np.log((either / (mean * scatter)).mean(axis=1) + 1e-300))

    def information(self, posterior: Posterior) -> float:
        """How far the data moved the mean from its prior: the Kullback-Leibler divergence, in nats."""
        counts, edges = np.histogram(self._mean.cdf(posterior.draws.mean[:, 0]), _BINS)
        return float(special.rel_entr(counts / counts.sum(), np.diff(edges)).sum())
