"""How fast each mechanism's population ages, on a grid of normal scores that reaches far beyond the bank's draws."""

import functools
import math

import numpy as np

from edge_agent._prognostics.sharing import normal_scores
from edge_agent._table.records import Floats

STEP = 0.0625
SCORES = np.arange(-4.5, 7.5, STEP)
PRIOR = STEP * np.exp(-(SCORES**2) / 2) / math.sqrt(2 * math.pi)
_KNOTS = SCORES[::4]  # Order statistics that are closer than this give a rough density.
_EDGE_DRAWS = 8  # From here outwards the draws are too sparse, and the tail is fitted.
_MOST_SHARED = 0.98  # Of a variance. The grid cannot resolve a smaller remainder.
_SWEEPS = 8
_DAMPING = 0.7


def infer(log_likelihoods: Floats, scores: Floats, loadings: Floats) -> tuple[Floats, Floats]:
    """Each mechanism's posterior on the grid, and its draws' scores with the correlation that is left afterwards.

    The arguments are [mechanism, grid], [mechanism, draw] and the correlations [mechanism, factor]. That one kind of
    part has lasted says that a factor is mild, which helps the other kinds. This is expectation propagation: each
    likelihood reaches the others as a Gaussian, and is itself integrated exactly.
    """
    shared = loadings / np.sqrt(np.maximum((loadings**2).sum(axis=1, keepdims=True) / _MOST_SHARED, 1))
    prior = shared @ shared.T
    np.fill_diagonal(prior, 1)
    inverse, precision, pull = np.linalg.inv(prior), np.zeros(len(prior)), np.zeros(len(prior))
    for _ in range(_SWEEPS if len(prior) > 1 else 1):
        covariance = np.linalg.inv(inverse + np.diag(precision))
        others_precision = 1 / covariance.diagonal() - precision
        others_pull = covariance @ pull / covariance.diagonal() - pull
        logs = log_likelihoods + np.outer(others_pull, SCORES) - np.outer(others_precision, SCORES**2 / 2)
        weights: Floats = np.exp(logs - logs.max(axis=1, keepdims=True))
        weights /= weights.sum(axis=1, keepdims=True)
        mean = weights @ SCORES
        own = np.maximum(1 / np.maximum(weights @ SCORES**2 - mean**2, STEP**2) - others_precision, 0)
        precision += _DAMPING * (own - precision)
        pull += _DAMPING * (mean * (own + others_precision) - others_pull - pull)
    return weights, _root(covariance) @ _root(inverse) @ scores


def _root(matrix: Floats) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    root: Floats = vectors * np.sqrt(values) @ vectors.T
    return root


def quantiles(ordered: Floats) -> Floats:
    """On the grid: the draws' own quantiles, continued by a fitted tail at either end."""
    scores, edge, fit = _tail_fit(len(ordered))
    knots = np.interp(_KNOTS, scores, ordered)
    half = len(ordered) // 2
    for side, tail in ((1, ordered[-half:]), (-1, -ordered[half - 1 :: -1])):
        terms = fit @ tail
        slope, curvature = terms[0], terms[1]
        # A bend counts only as far as it stands out from the draws' roughness. Without one the tail is lognormal.
        roughness = float(terms[2:] @ terms[2:])
        bend = 2 * curvature / max(slope, 1e-12) * curvature**2 / (curvature**2 + 9 * roughness + 1e-24)
        bend = min(max(bend, -2.0), -1e-6)
        beyond = side * _KNOTS > edge
        reach = (np.exp(bend * (side * _KNOTS[beyond] - 1)) - math.exp(bend * (edge - 1))) / bend
        knots[beyond] = np.interp(side * edge, scores, ordered) + side * max(slope, 0) * reach
    values: Floats = np.interp(SCORES, _KNOTS, knots)
    return values


@functools.cache
def _tail_fit(draws: int) -> tuple[Floats, float, Floats]:
    """The draws' scores, where the tail starts, and what takes the upper half to a quadratic about a score of one.

    Its first lines give the slope and the curvature; the others the residuals, scaled to compare with the curvature.
    """
    scores = normal_scores(draws)
    powers = np.vander(scores[-(draws // 2) :] - 1, 7, increasing=True)
    orthogonal, triangle = np.linalg.qr(powers)
    fit = np.vstack([np.linalg.pinv(powers[:, :3])[1:], orthogonal.T[3:] / triangle[2, 2]])
    return scores, float(scores[-min(_EDGE_DRAWS, draws // 4)]), fit
