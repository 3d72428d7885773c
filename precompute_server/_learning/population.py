"""The posterior of the population's mean and covariance, by Gibbs sampling, and new units drawn from it.

Each unit's parameters are Normal(mean, covariance). The mean's prior is flat, and the covariance's is an inverse
Wishart with uniform correlations, so every conditional is conjugate.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from edge_agent._table.records import Floats
from precompute_server._learning.degradation.likelihood import FormFit

CHAINS = 8
_WARM_UP = 60
_PRIOR_UNITS = 0.5  # The prior's scale is this many units' worth of the spread that the data show.
_MOST_KEPT = 256


class Posterior(NamedTuple):
    means: Floats
    """[step, chain, parameter]"""
    covariances: Floats
    """[step, chain, parameter, parameter]"""
    units: Floats
    """[some draws, unit, parameter]"""
    prior_scale: Floats

    @property
    def part_to_part_sd(self) -> Floats:
        return np.sqrt(np.diagonal(self.covariances, axis1=2, axis2=3))

    def new_units(self, count: int, chance: np.random.Generator, without: int | None = None) -> Floats:
        """The posterior predictive, with or without what one unit has shown. Given the units, it is Student's t."""
        units = self.units if without is None else np.delete(self.units, without, axis=1)
        known, size = units.shape[1:]
        centre = units.mean(axis=1, keepdims=True)
        roots = np.linalg.cholesky((self.prior_scale + (units - centre).mT @ (units - centre)) * (1 + 1 / known))
        uniform = _even_points(count, size + 1, chance)
        normal = special.ndtri(uniform[:, :size]) / np.sqrt(special.chdtri(known + 1, uniform[:, size:]))
        picks = chance.integers(len(units), size=count)
        drawn: Floats = centre[picks, 0] + (roots[picks] @ normal[..., None])[..., 0]
        return drawn


def sample_population(form_fit: FormFit, steps: int, chance: np.random.Generator) -> Posterior:
    precision, pull = form_fit.precision, form_fit.pull[..., None]
    count, size = form_fit.modes.shape
    scale = np.diag(form_fit.spread) * _PRIOR_UNITS
    # Chains start far apart, so that R-hat can tell whether they have met.
    inverse = np.diag(1 / form_fit.spread) * np.geomspace(0.1, 10, CHAINS)[:, None, None]
    means, covariances, kept = [], [], []
    for step in range(-_WARM_UP, steps):
        doubt = np.linalg.inv(precision + inverse[:, None])
        # The mean is drawn with the units integrated out, which keeps the chains quick when units say little.
        mean_doubt = np.linalg.inv(inverse @ (doubt @ precision).sum(axis=1))
        mean = _normal(mean_doubt @ inverse @ (doubt @ pull).sum(axis=1), mean_doubt, chance)
        units = _normal(doubt @ (pull + (inverse @ mean)[:, None]), doubt, chance)[..., 0]
        apart = units - mean.mT
        normals = np.linalg.cholesky(np.linalg.inv(scale + apart.mT @ apart)) @ chance.normal(
            size=(CHAINS, size, count + size + 1)
        )
        inverse = normals @ normals.mT
        stretch = _stretch(form_fit, mean, apart, inverse, scale, chance)
        shrink = np.linalg.inv(stretch)
        units, inverse = mean.mT + apart @ stretch.mT, shrink.mT @ inverse @ shrink
        if step >= 0:
            means.append(mean[..., 0])
            covariances.append(inverse)
            if step % max(steps * CHAINS // _MOST_KEPT, 1) == 0:
                kept.append(units)
    return Posterior(np.array(means), np.linalg.inv(covariances), np.concatenate(kept), scale)


def _stretch(
    form_fit: FormFit, mean: Floats, apart: Floats, inverse: Floats, scale: Floats, chance: np.random.Generator
) -> Floats:
    """A linear map to apply to every unit's departure from the mean and to the covariance alike.

    Plain Gibbs steps crawl where units differ by less than they can be measured; this one does not (Yu and Meng's
    interweaving). The map is drawn from its likelihood, a regression, and accepted by the ratio of the priors.
    """
    count, size = apart.shape[1:]
    products = (apart[..., None] * apart[..., None, :]).reshape(CHAINS, count, -1)
    precision = (form_fit.precision.reshape(count, -1).T @ products).reshape(CHAINS, *[size] * 4)
    precision = precision.swapaxes(2, 3).reshape(CHAINS, size**2, size**2)
    slopes = form_fit.pull - (form_fit.precision @ mean[:, None])[..., 0]
    doubt = np.linalg.inv(precision + np.eye(size**2) * (precision * 1e-10 + 1e-12))
    stretch = _normal(doubt @ (slopes.mT @ apart).reshape(CHAINS, -1, 1), doubt, chance).reshape(CHAINS, size, size)
    shrink = np.linalg.inv(stretch)
    change = np.sum(scale * (shrink.mT @ inverse @ shrink - inverse), axis=(1, 2))
    log_ratio = -(2 * size + 1) * np.linalg.slogdet(stretch)[1] - change / 2
    return np.where((-chance.exponential(size=CHAINS) < log_ratio)[:, None, None], stretch, np.eye(size))


def _normal(mean: Floats, covariance: NDArray[np.floating], chance: np.random.Generator) -> Floats:
    return mean + np.linalg.cholesky((covariance + covariance.mT) / 2) @ chance.normal(size=mean.shape)


def _even_points(count: int, dimensions: int, chance: np.random.Generator) -> Floats:
    """A shifted Kronecker sequence. It covers the cube about as evenly as Sobol's, without importing scipy.stats."""
    ratio = np.roots([1, *[0] * (dimensions - 1), -1, -1]).real.max()
    points = chance.random(dimensions) + np.arange(count)[:, None] / ratio ** np.arange(1, dimensions + 1)
    inside: Floats = np.clip(points % 1, 0.5 / count, 1 - 0.5 / count)
    return inside
