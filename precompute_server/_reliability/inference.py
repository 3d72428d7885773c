"""Exact inference by variable elimination: at the tables' means, for draws of them, and for second moments."""

import heapq
import math
import zlib
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from precompute_server._reliability.network import Array, Table, lineage

MAX_ENTRIES = 1 << 24
"""Of one intermediate table: 128 MB."""
Tables = Mapping[str, Table]


class TooDense(Exception):
    """Exact inference would need too much memory."""


class Factor(NamedTuple):
    variables: tuple[str, ...]
    values: Array
    """The first axis runs over draws, and has length 1 if they are all alike."""


def above(tables: Tables, names: Sequence[str]) -> dict[str, Table]:
    """The part of the network that these nodes depend on."""
    wanted = lineage({name: table.parents for name, table in tables.items()}, names)
    return {name: table for name, table in tables.items() if name in wanted}


def mean_factor(name: str, table: Table) -> Factor:
    return Factor((*table.parents, name), table.mean()[None])


def drawn_factor(name: str, table: Table, draws: int) -> Factor:
    """Seeded by the name, so a table has the same draws in every query, however the file is ordered."""
    if table.fixed.all():
        return mean_factor(name, table)
    random = np.random.default_rng(zlib.crc32(name.encode()))
    values = np.empty((draws, *table.weights.shape))
    for row in np.ndindex(table.fixed.shape):
        weights = table.weights[row]
        values[(slice(None), *row)] = weights if table.fixed[row] else random.dirichlet(weights, draws)
    return Factor((*table.parents, name), values)


def moments(tables: Tables, name: str) -> tuple[Array, Array]:
    """The mean and variance of the probability of each of a node's states.

    P² is the chance that two copies of the system, which share the same unknown tables, are both in that state.
    Summing over the pairs of their states keeps every cross term, and the dependence through shared ancestors.
    """
    size = tables[name].weights.shape[-1]
    pairs = marginal([_paired(key, table) for key, table in above(tables, [name]).items()], name).reshape(size, size)
    mean = pairs.sum(1)
    # A covariance matrix's rows add up to zero. Its other entries do not lose their digits when the mean is near 1.
    others = (np.outer(mean, mean) - pairs) * (1 - np.eye(size))
    return mean, others.sum(1)


def _paired(name: str, table: Table) -> Factor:
    shape = table.weights.shape
    mean = table.mean().reshape(-1, shape[-1])
    pairs = np.einsum("ia,jb->iajb", mean, mean)
    for row in np.flatnonzero(~table.fixed):
        weights = table.weights.reshape(mean.shape)[row]
        pairs[row, :, row, :] = (np.outer(weights, weights) + np.diag(weights)) / (weights.sum() * (weights.sum() + 1))
    side_by_side = [axis + copy for axis in range(len(shape)) for copy in (0, len(shape))]
    values = pairs.reshape(shape * 2).transpose(side_by_side).reshape([size**2 for size in shape])
    return Factor((*table.parents, name), values[None])


def marginal(factors: Sequence[Factor], keep: str) -> Array:
    """By draw and state of `keep`, the product of the factors summed over all else. Raises TooDense."""
    sizes = {name: size for f in factors for name, size in zip(f.variables, f.values.shape[1:], strict=True)}
    pool = dict(enumerate(factors))
    holders: dict[str, set[int]] = {name: set() for name in sizes}
    for index, factor in pool.items():
        for name in factor.variables:
            holders[name].add(index)

    def cost(name: str) -> int:
        return math.prod(sizes[other] for other in {v for index in holders[name] for v in pool[index].variables})

    queue = sorted((cost(name), name) for name in sizes if name != keep)
    while queue:
        listed, name = heapq.heappop(queue)
        if name not in holders or listed != cost(name):
            continue
        used = sorted(holders.pop(name))
        variables, values = _product([pool.pop(index) for index in used], sizes)
        rest = tuple(other for other in variables if other != name)
        pool[used[0]] = Factor(rest, values.sum(1 + variables.index(name)))
        for other in rest:
            holders[other] = holders[other].difference(used) | {used[0]}
            if other != keep:
                heapq.heappush(queue, (cost(other), other))
    return _product(list(pool.values()), sizes).values


def _product(factors: list[Factor], sizes: dict[str, int]) -> Factor:
    variables = tuple(dict.fromkeys(name for factor in factors for name in factor.variables))
    if math.prod(sizes[name] for name in variables) * max(len(factor.values) for factor in factors) > MAX_ENTRIES:
        raise TooDense
    product: Array = np.ones(1)
    for own, values in factors:
        order = [0, *(1 + own.index(name) for name in variables if name in own)]
        shape = [len(values), *(sizes[name] if name in own else 1 for name in variables)]
        product = product * values.transpose(order).reshape(shape)
    return Factor(variables, product)
