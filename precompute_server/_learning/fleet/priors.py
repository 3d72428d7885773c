"""The posterior of a population: parts' speeds are N(mean, scatter²), and each part's own is integrated out.

That leaves the mean, the log of the scatter and at most one extra parameter, whose likelihood is tabulated on a grid
that closes in on the posterior. Explanations are weighed by quadrature over it, and MCMC runs on its spline.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from edge_agent._prognostics.matching import span
from edge_agent._table.records import Floats
from precompute_server._learning.fleet.likelihood import OFFSET, SPEED_STEP, SPEEDS, NominalWear, SpeedTable
from precompute_server._learning.sampler import Chain, sample

MEAN_RANGE = (-2.5, 4.0)
_LOG_SCATTER_RANGE = (math.log(SPEED_STEP), math.log(1.5))
_POINTS = (49, 13, 11)
_NEGLIGIBLE = 11.0  # In log-probability below the peak.
_MAX_ZOOMS = 6
_WALKERS = 48
_AS_TABLED = 0.08  # A life within about 15 % of the table's, two of these, is not worth calling wrong.
_LEAST_SCATTER = 0.04
_OFFSET_SPANS = 0.4
_EFFECT_SD = 0.4  # A factor worth naming changes life by tens of percent per standard deviation.


class Mixture(NamedTuple):
    """Of normal distributions, each a weight, a mean and a standard deviation."""

    terms: tuple[tuple[float, float, float], ...]

    def log_density(self, at: Floats) -> Floats:
        return np.log(sum(w / sd * np.exp(-(((at - mean) / sd) ** 2) / 2) for w, mean, sd in self.terms) + 1e-300)

    def masses(self, axis: Floats) -> Floats:
        """Of the cell around each point, so that a prior narrower than a cell is still counted right."""
        if len(axis) == 1:
            return np.ones(1)
        edges = np.append(axis, 2 * axis[-1] - axis[-2]) - (axis[1] - axis[0]) / 2
        return np.diff(sum(w * special.ndtr((edges - mean) / sd) for w, mean, sd in self.terms)) + 1e-300


def _normal(mean: float, sd: float) -> Mixture:
    return Mixture(((1.0, mean, sd),))


class Priors:
    def __init__(self, wear: NominalWear) -> None:
        stated = float(wear.draw_speeds().std())
        doubt = max(stated, _AS_TABLED)
        # A table that claims to know its rate exactly is held to that.
        tolerance = min(max(stated / 4, SPEED_STEP), _AS_TABLED)
        self.tabled_scatter = max(float(wear.mechanism.scatter.std()), _LEAST_SCATTER)
        scatter = math.log(self.tabled_scatter)
        # Estimates start from the table's own doubt, with a heavy tail in case that is overconfident.
        self.mean = Mixture(((0.9, 0.0, doubt), (0.1, 0.0, max(doubt, 1.2))))
        self.scatter = Mixture(((0.9, scatter, 0.4), (0.1, math.log(0.3), 1.0)))
        self.right = _normal(0, tolerance), _normal(scatter, 0.2)
        self.wrong = Mixture(((0.8, 0.0, max(doubt, 0.7)), (0.2, 0.0, 1.5))), _normal(math.log(0.3), 1.0)
        self._offset_sd = _OFFSET_SPANS * span(wear.mechanism)

    def extra_sd(self, extra: str) -> float:
        return self._offset_sd if extra == OFFSET else _EFFECT_SD


class Population:
    """`rivals` is each life's hazard per hour from every other cause, at the moment that it ended."""

    def __init__(self, wear: NominalWear, priors: Priors, rivals: Floats, extra: str = "") -> None:
        self.extra, self._priors, self._rivals = extra, priors, rivals
        self._failed = np.array([life.failed for life in wear.lives])
        sd = priors.extra_sd(extra)
        self._prior = (priors.mean, priors.scatter, _normal(0, sd))
        ranges = [MEAN_RANGE, _LOG_SCATTER_RANGE, (-3.5 * sd, 3.5 * sd)]
        self.axes = [np.linspace(*bounds, count) for bounds, count in zip(ranges, _POINTS, strict=True)]
        if not extra:
            self.axes[2] = np.zeros(1)
        self._speed_table = wear.speed_table(extra, self.axes[2])
        self._tabulate()
        for _ in range(_MAX_ZOOMS):
            closer = [self._closer(index) for index in range(3)]
            if all(new is old for new, old in zip(closer, self.axes, strict=True)):
                break
            if closer[2] is not self.axes[2]:
                self._speed_table = wear.speed_table(extra, closer[2])
            self.axes = closer
            self._tabulate()

    def log_evidence(self) -> tuple[float, float]:
        """If the table's parameters are right, and if its rate or its scatter is wrong."""
        priors = self._priors
        wrong = [self._integral(priors.wrong[0], priors.scatter), self._integral(priors.right[0], priors.wrong[1])]
        return self._integral(*priors.right), float(special.logsumexp(wrong, b=[0.8, 0.2]))

    def information(self) -> float:
        """How far the data moved the mean from its prior: the Kullback-Leibler divergence, in nats."""
        posterior = self.weights.sum(axis=(1, 2))
        return float(special.rel_entr(posterior, self._priors.mean.masses(self.axes[0])).sum())

    def hazards(self) -> Floats:
        """This mechanism's hazard at each failure, as the other lives see it, so that no failure counts twice."""
        hazards = np.zeros(len(self._failed))
        survived, broke = (part[:, self._failed] @ self._kernel for part in self._speed_table[:2])
        without = self.weights.reshape(-1, len(self.axes[2])).T[:, None] / (
            survived * self._rivals[self._failed, None] + broke
        )
        hazards[self._failed] = (without * broke).sum(axis=(0, 2)) / (without * survived).sum(axis=(0, 2))
        return hazards

    def grid_draws(self, count: int, seed: int = 0) -> Floats:
        """[draw, parameter], straight from the grid."""
        random = np.random.default_rng(seed)
        cells = np.unravel_index(random.choice(self.weights.size, count, p=self.weights.ravel()), self.weights.shape)
        indices = np.array(cells) + random.uniform(-0.5, 0.5, (3, count))
        return np.array(
            [np.interp(i, np.arange(len(axis)), axis) for i, axis in zip(indices, self.axes, strict=True)]
        ).T

    def chain(self, max_steps: int) -> Chain:
        size = 3 if self.extra else 2
        return sample(self._log_posterior(size), self.grid_draws(_WALKERS)[:, :size], max_steps=max_steps)

    def _log_posterior(self, size: int) -> Callable[[Floats], Floats]:
        logs = self._logs if self.extra else self._logs[..., 0]
        # A cliff far below the peak would make the spline ring.
        spline = ndimage.spline_filter(-80 * np.tanh((logs.max() - logs) / 80), mode="nearest")
        low, high = np.array([axis[[0, -1]] for axis in self.axes[:size]]).T
        last = np.array(logs.shape) - 1

        def log_posterior(points: Floats) -> Floats:
            at = (points - low) / (high - low)
            squashed = ndimage.map_coordinates(spline, (at * last).T, mode="nearest", prefilter=False)
            total = 80 * np.arctanh(np.clip(squashed / 80, -1 + 1e-12, 0.5))
            total += sum(prior.log_density(column) for prior, column in zip(self._prior, points.T, strict=False))
            return np.where(((at >= 0) & (at <= 1)).all(axis=1), total, -np.inf)

        return log_posterior

    def _tabulate(self) -> None:
        means, log_scatters, _ = self.axes
        self._kernel = speed_kernel(means[:, None], np.exp(log_scatters)).reshape(len(SPEEDS), -1)
        logs = _log_likelihood(self._speed_table, self._kernel, np.where(self._failed, self._rivals, 1.0))
        self._logs = logs.T.reshape(len(means), len(log_scatters), -1)
        self._joint = self._logs + self._log_masses(*self._prior[:2])
        self.weights: Floats = special.softmax(self._joint)

    def _log_masses(self, mean: Mixture, scatter: Mixture) -> Floats:
        priors = (mean, scatter, self._prior[2])
        first, second, third = (np.log(prior.masses(axis)) for prior, axis in zip(priors, self.axes, strict=True))
        return np.asarray(first[:, None, None] + second[:, None] + third)

    def _integral(self, mean: Mixture, scatter: Mixture) -> float:
        return float(special.logsumexp(self._logs + self._log_masses(mean, scatter)))

    def _closer(self, index: int) -> Floats:
        """The same axis, unless the posterior fills less than two thirds of it."""
        axis = self.axes[index]
        profile = np.moveaxis(self._joint, index, 0).max(axis=(1, 2))
        alive = np.flatnonzero(profile > profile.max() - _NEGLIGIBLE)
        margin = 2 if index == 0 else 1
        first, last = max(alive[0] - margin, 0), min(alive[-1] + margin, len(axis) - 1)
        return np.linspace(axis[first], axis[last], len(axis)) if last - first < (len(axis) - 1) * 2 / 3 else axis


def speed_kernel(mean: Floats, scatter: Floats) -> Floats:
    """[speed, ...]: the share of each population's parts that has each speed."""
    gaps = np.subtract.outer(SPEEDS, mean) / scatter
    kernel: Floats = np.exp(-np.minimum(gaps**2 / 2, 60))
    kernel /= kernel.sum(axis=0)
    return kernel


def _log_likelihood(speed_table: SpeedTable, kernel: Floats, weights: Floats) -> Floats:
    chances = (speed_table.survived * weights[:, None] + speed_table.broke) @ kernel
    logs: Floats = np.log(chances).sum(axis=1) + speed_table.scale.sum(axis=1)[:, None]
    logs -= np.log(speed_table.arrived @ kernel).sum(axis=0)
    return logs
