"""The logarithm of each entry of a matrix exponential, for a process whose states are rows of bits."""

import math
from itertools import product as combinations

import numpy as np
from scipy.sparse import csr_array

from edge_agent._table.records import Floats

_TAYLOR_TERMS = 14
_CHUNK = 256
_MOST_ROUTES = 1 << 21


def log_expm(matrix: Floats) -> Floats:
    """Scaling and squaring with no subtraction, so that tiny entries keep their relative precision."""
    shift = -matrix.diagonal().min()
    squarings = max(4, math.ceil(math.log2(2 * shift + 1)))
    small = csr_array((matrix + shift * np.eye(len(matrix))) / 2.0**squarings)
    total = term = np.eye(len(matrix))
    for order in range(1, _TAYLOR_TERMS):
        term = small @ term / order
        total = total + term
    logs: Floats = np.log(total) - shift / 2.0**squarings
    if (routes := _routes(matrix)) is not None:
        return _square_along(logs, routes, squarings)
    for _ in range(squarings):
        logs = _log_square(logs)
    return logs


def _log_square(logs: Floats) -> Floats:
    rows, columns = logs.max(axis=1, keepdims=True), logs.max(axis=0, keepdims=True)
    # Flushing small factors to zero keeps the product clear of slow subnormal numbers.
    left, right = (np.exp(np.where(scaled < -340, -np.inf, scaled)) for scaled in (logs - rows, logs - columns))
    product = left @ right
    squared: Floats = np.log(product) + rows + columns
    possible = np.isfinite(logs).astype(np.float32)
    lost = np.argwhere((product < 1e-130) & (possible @ possible > 0))
    flipped = logs.T.copy()
    for first in range(0, len(lost), _CHUNK):
        row, column = lost[first : first + _CHUNK].T
        terms = logs[row] + flipped[column]
        top = terms.max(axis=1)
        squared[row, column] = top + np.log(np.exp(np.maximum(terms - top[:, None], -50)).sum(axis=1))
    return squared


def _routes(matrix: Floats) -> np.ndarray | None:
    """Every (from, via, to) that can occur, sorted by its ends. Few when faults are not repaired; otherwise None."""
    states, routes = np.arange(len(matrix)), np.zeros((3, 1), dtype=int)
    for bit in (1 << place for place in range(len(matrix).bit_length() - 1)):
        moves = {(0, 0), (bit, bit)}
        moves |= {(int(old), int(old) ^ bit) for old in np.unique(states[matrix[states, states ^ bit] > 0] & bit)}
        own = np.array([way for way in combinations((0, bit), repeat=3) if way[:2] in moves and way[1:] in moves])
        if routes.shape[1] * len(own) > _MOST_ROUTES:
            return None
        routes = (routes[:, :, None] + own.T[:, None]).reshape(3, -1)
    return routes[:, np.argsort(routes[0] * len(matrix) + routes[2])]


def _square_along(logs: Floats, routes: np.ndarray, squarings: int) -> Floats:
    size, flat = len(logs), logs.ravel()
    first, second = routes[0] * size + routes[1], routes[1] * size + routes[2]
    ends, starts, counts = np.unique(routes[0] * size + routes[2], return_index=True, return_counts=True)
    for _ in range(squarings):
        terms = flat[first] + flat[second]
        top = np.maximum.reduceat(terms, starts)
        terms -= np.repeat(np.where(np.isfinite(top), top, 0), counts)
        flat[ends] = top + np.log(np.add.reduceat(np.exp(np.maximum(terms, -50)), starts))
    return flat.reshape(size, size)
