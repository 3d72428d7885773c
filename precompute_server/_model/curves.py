"""Place the grid of a rate curve: on the prior's percentiles, out to the sensor limits, and closer where it bends."""

import numpy as np

from edge_agent._table.records import Curve, Factor, Floats
from precompute_server._model.cache import Cache
from precompute_server._model.laws import SHAPES, Shape

SELECTIONS = 19
LOG_RATE_TOLERANCE = 5e-5
_MAX_POINTS = 4096
_NEGLIGIBLE_LOG_RATE = 25.0  # This far below the curve's highest rate, error no longer matters.
_NEAR_ONSET = 1e-12  # As a share of the range; a log axis cannot reach the onset itself.


def selections(prior: Floats, count: int = SELECTIONS) -> Floats:
    """Equation 4-1 of the thesis: evenly spaced percentiles, the 5th to the 95th for 19 of them."""
    return np.quantile(prior, np.arange(1, count + 1) / (count + 1), method="hazen")


def build_curve(shape_name: str, factor: Factor, scale: Floats, onset: Floats, cache: Cache) -> Curve:
    shape = SHAPES[shape_name]
    low, high = factor.limits[0] - onset.max(), factor.limits[1] - onset.min()
    if shape.log_axis:
        high = max(high, _NEAR_ONSET)
        low = max(low, high * _NEAR_ONSET)
    points = np.unique(np.clip([low, *(selections(factor.draws) - np.median(onset)), high], low, high))
    start = np.unique(np.log(points)) if shape.log_axis else points
    # Rounded outwards to powers of two, so that mechanisms with like coefficients share a curve.
    sizes = np.maximum(np.abs(scale), 1e-30)
    gentlest, steepest = 2 ** np.floor(np.log2(sizes.min())), 2 ** np.ceil(np.log2(sizes.max()))
    problem = ("grid", shape_name, start, float(gentlest), float(steepest), LOG_RATE_TOLERANCE)
    grid = cache.get(problem, lambda: _refined(shape, start, gentlest, steepest))
    return Curve(shape.log_axis, grid, _values(shape, grid), shape_name)


def _values(shape: Shape, grid: Floats) -> Floats:
    return shape.function(np.exp(grid) if shape.log_axis else grid)


def _refined(shape: Shape, grid: Floats, gentlest: float, steepest: float) -> Floats:
    while len(grid) < _MAX_POINTS:
        values, middles = _values(shape, grid), (grid[:-1] + grid[1:]) / 2
        error = steepest * np.abs(_values(shape, middles) - (values[:-1] + values[1:]) / 2)
        matters = gentlest * (values.max() - values[1:]) < _NEGLIGIBLE_LOG_RATE
        coarse = (error > LOG_RATE_TOLERANCE) & matters
        if not coarse.any():
            break
        grid = np.unique(np.concatenate([grid, middles[coarse]]))
    return grid
