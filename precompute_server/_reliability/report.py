"""A network's results as plain data."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from firmware_bridge._errors import InputError
from precompute_server._reliability.fusion import Belief, fuse
from precompute_server._reliability.inference import TooDense
from precompute_server._reliability.network import PREVIOUS, Network, Table
from precompute_server._reliability.priors import Beta
from precompute_server._reliability.queries import posteriors

LEVELS = {"p05": 0.05, "p50": 0.5, "p95": 0.95}
KS_LEVEL = 0.05


def analyse(network: Network, evidence: Mapping[str, int] | None = None, flights: int = 1) -> dict[str, Any]:
    """`evidence` holds the index of a state, by node or `previous.NODE`. Raises InputError."""
    evidence = evidence or {}
    now = {name: state for name, state in evidence.items() if not name.startswith(PREVIOUS)}
    try:
        beliefs, tables = fuse(network, evidence)
        if now or flights > 1:
            beliefs = posteriors(network, tables, now, flights)
    except TooDense:
        raise InputError(
            f"{network.source}: is too densely linked to solve exactly; split it, or share fewer nodes between branches"
        ) from None
    result: dict[str, Any] = {
        "nodes": {name: _node(network, name, belief) for name, belief in beliefs.items()},
        "probabilities": "reliability" if network.of_working else "failure",
        "evidence": {name: network.states(name)[state] for name, state in evidence.items()},
        "flight": flights,
    }
    if network.system:
        result["system"] = {"node": network.system, "failure": _belief(beliefs[network.system], False)}
    return result


def _summary(failure: Beta, of_working: bool) -> dict[str, Any]:
    beta = failure.flipped() if of_working else failure
    return {"mean": beta.mean, **{key: beta.quantile(level) for key, level in LEVELS.items()}, **beta._asdict()}


def _belief(belief: Belief, of_working: bool) -> dict[str, Any]:
    if belief.failure:
        return _summary(belief.failure, of_working)
    mean = min(float(belief.chances[:-1].sum() if of_working else belief.chances[-1]), 1.0)
    return dict.fromkeys(("mean", *LEVELS), mean) | {"alpha": None, "beta": None}


def _node(network: Network, name: str, belief: Belief) -> dict[str, Any]:
    node, found = network.nodes[name], _belief(belief, network.of_working)
    if len(node.states) > 2:
        found["states"] = dict(zip(node.states, belief.chances.tolist(), strict=True))
    if belief.induced and belief.check:
        found["induced"] = _summary(belief.induced, network.of_working)
        found["ks"] = belief.check._asdict() | {"passed": belief.check.p_value > KS_LEVEL}
    if isinstance(table := node.rule, Table):
        found["uninformed_rows"] = int((table.weights == 1).all(-1).sum())
        if table.parents:
            found["rows"] = [_row(network, name, table, place) for place in np.ndindex(table.fixed.shape)]
    return found


def _row(network: Network, name: str, table: Table, place: tuple[int, ...]) -> dict[str, Any]:
    weights, chances = table.weights[place], table.mean()[place]
    failure = None if table.fixed[place] else Beta(float(weights[-1]), float(weights[:-1].sum()))
    given = {parent: network.states(parent)[state] for parent, state in zip(table.parents, place, strict=True)}
    states = dict(zip(network.states(name), chances.tolist(), strict=True))
    return {"given": given, **_belief(Belief(chances, failure), network.of_working), "states": states}
