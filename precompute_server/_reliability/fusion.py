"""Fuses, level by level, what a node's parts imply with its own prior and tests (Kim and others, section IV)."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import betainc, kolmogorov

from firmware_bridge._errors import InputError
from precompute_server._reliability.inference import Tables, TooDense, above, drawn_factor, marginal, moments
from precompute_server._reliability.network import PREVIOUS, Array, Gate, Network, Node, Table
from precompute_server._reliability.priors import Beta, from_moments

DRAWS = 2000
_HIDDEN = "\n"
"""In the names of the nodes that we add. No user's name holds it."""


class Check(NamedTuple):
    """Kolmogorov-Smirnov: draws of the exact induced distribution against the Beta that stands for it."""

    distance: float
    p_value: float


class Belief(NamedTuple):
    chances: Array
    """The mean probability of each state."""
    failure: Beta | None
    """The distribution of the last state's probability. None if that is known exactly."""
    induced: Beta | None = None
    check: Check | None = None


class Fusion(NamedTuple):
    beliefs: dict[str, Belief]
    tables: dict[str, Table]
    """A plain network with the fused probabilities as its marginals, for queries with evidence."""


def fuse(network: Network, start: Mapping[str, int]) -> Fusion:
    """`start` has the states after the flight before, by `previous.NAME`. The rest were sound."""
    tables: dict[str, Table] = {}
    beliefs: dict[str, Belief] = {}
    fused: dict[str, Beta] = {}
    for name, node in network.nodes.items():
        for parent in node.rule.parents:
            if parent.startswith(PREVIOUS):
                tables[parent] = Table.certain((), np.eye(len(network.states(parent)))[start.get(parent, 0)])
        tables |= _chain(name, node.rule, network) if isinstance(node.rule, Gate) else {name: node.rule}
        belief = _induce(_summarised(tables, name, fused), name)
        if node.native or any(node.tests):
            posterior = fused[name] = _combine(network.source, name, node, belief.failure)
            linked, _ = moments(tables, name)
            tables[name + _HIDDEN] = tables.pop(name)
            tables[name] = _correction(name + _HIDDEN, float(linked[1]), belief.failure, posterior)
            belief = belief._replace(chances=np.array([posterior.flipped().mean, posterior.mean]), failure=posterior)
        beliefs[name] = belief
    return Fusion(beliefs, tables)


def matched(chances: Array, variance: float) -> Beta | None:
    """The Beta of the last state's probability, worked out from the rarer side so as to keep its digits."""
    if chances[-1] <= 0.5:
        return from_moments(float(chances[-1]), variance)
    working = from_moments(float(chances[:-1].sum()), variance)
    return working.flipped() if working else None


def _induce(tables: Tables, name: str) -> Belief:
    table = tables[name]
    if not table.parents:
        beta = Beta(float(table.weights[-1]), float(table.weights[:-1].sum()))
        return Belief(table.mean(), None if table.fixed else beta)
    chances, variances = moments(tables, name)
    induced = None if all(table.fixed.all() for table in tables.values()) else matched(chances, float(variances[-1]))
    if induced is None:
        return Belief(chances, None)
    draws = marginal([drawn_factor(key, table, DRAWS) for key, table in tables.items()], name)
    return Belief(chances, induced, induced, _check(draws[:, -1], induced))


def _check(draws: Array, beta: Beta) -> Check:
    excess = betainc(beta.alpha, beta.beta, np.sort(draws.clip(0, 1))) - np.arange(len(draws)) / len(draws)
    distance = float(max(excess.max(), 1 / len(draws) - excess.min()))
    return Check(distance, float(kolmogorov(distance * len(draws) ** 0.5)))


def _combine(source: str, name: str, node: Node, induced: Beta | None) -> Beta:
    """Equation 6. With no native prior, the induced one has all the weight."""
    if induced is None:
        raise InputError(
            f"{source}: nodes.{name}: its parts fix its probability exactly, so its own prior and tests"
            " cannot move it; give a part a `prior` in place of `probability`"
        )
    native, weight = node.native or induced, node.weight
    survivors, failures = node.tests
    return Beta(
        weight * induced.alpha + (1 - weight) * native.alpha + failures,
        weight * induced.beta + (1 - weight) * native.beta + survivors,
    )


def _summarised(tables: Tables, target: str, fused: Mapping[str, Beta]) -> dict[str, Table]:
    """What the target depends on. A fused node stands in for its parts, unless it shares some with another branch."""
    kept = above(tables, [target])
    for name in reversed(list(fused)):
        if name in kept:
            inside = above(kept, [name]).keys() - {name}
            outside = {key: table for key, table in kept.items() if key not in inside and key != name}
            if all(inside.isdisjoint(table.parents) for table in outside.values()):
                kept = outside | {name: Table((), np.array(fused[name].flipped()), np.array(False))}
    return kept


def _correction(raw: str, mean: float, induced: Beta | None, posterior: Beta) -> Table:
    """Moves a node's probability to its posterior while it still depends on its parts.

    If it fails less than they imply, only a share of their failures get through; if more, only a share of their
    successes. That share is uncertain by as much as the posterior is wider than the scaled induced prior.
    """
    state = int(posterior.mean <= mean)
    before, after = (mean, posterior) if state else (1 - mean, posterior.flipped())
    share = min(after.mean / before, 1.0)
    square = (after.variance + after.mean**2) / ((induced.variance if induced else 0) + before**2)
    spread = from_moments(share, min(square - share**2, 0.5 * share * (1 - share)))
    weights, fixed = np.eye(2), np.ones(2, bool)
    weights[state, state], weights[state, 1 - state] = spread or (share, 1 - share)
    fixed[state] = spread is None
    return Table((raw,), weights, fixed)


def _chain(name: str, gate: Gate, network: Network) -> dict[str, Table]:
    """A gate as a running count, one input at a time, so that its size does not double with each input."""
    # Count whichever settles it sooner: failures, or the survivors that rule a failure out.
    spare = len(gate.parents) - gate.needed + 1
    by_failures, limit = gate.needed <= spare, min(gate.needed, spare)
    if limit > 24:
        raise TooDense
    tables: dict[str, Table] = {}
    before: tuple[str, ...] = ()
    for number, (parent, passes) in enumerate(zip(gate.parents, gate.passes, strict=True)):
        fails = np.eye(len(network.states(parent)))[-1] * passes
        steps = (fails if by_failures else 1 - fails)[None, :, None]
        stay = np.eye(limit + 1)
        advance = stay[np.minimum(np.arange(limit + 1) + 1, limit)]
        values = stay[:, None] * (1 - steps) + advance[:, None] * steps
        key = f"{name}{_HIDDEN}{number}"
        tables[key] = Table.certain((*before, parent), values if before else values[0])
        before = (key,)
    reached = (np.arange(limit + 1) == limit) == by_failures
    return tables | {name: Table.certain(before, np.eye(2)[reached.astype(int)])}
