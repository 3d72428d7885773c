"""A vague prior for units about which nothing was known before the test."""

import numpy as np

from edge_agent._table.records import Floats
from precompute_server._learning.degradation.likelihood import FormFit
from precompute_server._learning.population import Populations

_PRIOR_UNITS = 0.5  # The prior's scale is this many units' worth of the spread that the data show.
_FARTHEST = 5.0  # A scatter 150 times larger or smaller than that spread is ruled out.


class VaguePrior:
    """The mean is flat, and the covariance is an inverse Wishart with uniform correlations.

    The coordinates are the mean, in its own standard errors, and then Bartlett's factor of the inverse covariance, with
    its diagonal in logs. Their axes run from what the readings show least to what they show best. The prior is the same
    on any axes, but on these the coordinates stay nearly independent, even with three units or very short paths.
    """

    def __init__(self, fit: FormFit) -> None:
        count, size = fit.modes.shape
        self.scale, self._middle = np.diag(fit.spread) * _PRIOR_UNITS, fit.modes.mean(axis=0)
        unit = np.diag(np.sqrt(fit.spread))
        unseen, axes = np.linalg.eigh(np.linalg.inv(np.eye(size) + unit @ fit.precision @ unit).mean(axis=0))
        self._axes = unit @ axes[:, ::-1]
        self._error = np.diag(1 / np.clip(1 - unseen[::-1], 1e-6, 1) - 1)
        self.centre = np.zeros(size * (size + 3) // 2)
        self.spread = np.full(len(self.centre), count**-0.5)

    def at(self, points: Floats) -> tuple[Populations, Floats]:
        size = len(self._axes)
        shift, log_diagonal, below = np.split(points, [size, 2 * size], axis=1)
        factor = np.exp(np.clip(log_diagonal, -_FARTHEST, _FARTHEST))[..., None] * np.eye(size)
        factor[:, *np.tril_indices(size, -1)] = below
        root = np.linalg.inv(factor).mT
        variance = root @ root.mT + self._error
        error = np.linalg.cholesky(variance * (1 + 1e-9 * np.eye(size)))
        logs = log_diagonal @ np.arange(size + 1, 1, -1) - _PRIOR_UNITS / 2 * np.sum(factor**2, axis=(1, 2))
        logs = np.where(abs(log_diagonal).max(axis=1) < _FARTHEST, logs + np.linalg.slogdet(error)[1], -np.inf)
        mean = self._middle + (self._axes @ error @ shift[..., None])[..., 0]
        return Populations(mean, self._axes @ root, np.empty((len(points), 0)), np.zeros(len(points))), logs
