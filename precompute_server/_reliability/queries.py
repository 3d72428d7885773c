"""Posteriors given evidence, on the coming flight or a later one."""

from collections.abc import Mapping

import numpy as np

from firmware_bridge._errors import InputError
from precompute_server._reliability.fusion import DRAWS, Belief, matched
from precompute_server._reliability.inference import Factor, Tables, drawn_factor, marginal, mean_factor
from precompute_server._reliability.network import PREVIOUS, Array, Network, lineage


def posteriors(network: Network, tables: Tables, evidence: Mapping[str, int], flights: int) -> dict[str, Belief]:
    """The states on the last of so many flights, which is also the one that the evidence is about.

    Each draw of the tables is solved exactly and weighted by how well it explains the evidence. Within one flight
    every table is used once, so the tables' means give the exact mean. Over several, the draws give it.
    """
    drawn = _unrolled({name: drawn_factor(name, table, DRAWS) for name, table in tables.items()}, flights)
    means = _unrolled({name: mean_factor(name, table) for name, table in tables.items()}, 1)
    seen = {_at(name, flights): np.eye(len(network.states(name)))[state] for name, state in evidence.items()}
    beliefs = {}
    for name in network.nodes:
        joint = _joint(drawn, _at(name, flights), seen)
        overall = _joint(means, _at(name, 1), seen)[0] if flights == 1 else joint.mean(0)
        weights = joint.sum(1)
        if not overall.sum() > 0 or not weights.sum() > 0:
            raise InputError(f"{network.source}: that evidence is impossible in this network; remove some of it")
        chances = overall / overall.sum()
        failures, weights = joint[weights > 0, -1] / weights[weights > 0], weights[weights > 0]
        variance = float(np.average((failures - np.average(failures, weights=weights)) ** 2, weights=weights))
        beliefs[name] = Belief(chances, matched(chances, variance) if np.ptp(failures) > 1e-15 else None)
    return beliefs


def _at(name: str, flight: int) -> str:
    if name.startswith(PREVIOUS) and flight > 1:
        return _at(name.removeprefix(PREVIOUS), flight - 1)
    return f"{flight} {name}"


def _unrolled(factors: Mapping[str, Factor], flights: int) -> dict[str, Factor]:
    return {
        _at(name, flight): Factor(tuple(_at(variable, flight) for variable in variables), values)
        for flight in range(1, flights + 1)
        for name, (variables, values) in factors.items()
        if flight == 1 or not name.startswith(PREVIOUS)
    }


def _joint(factors: Mapping[str, Factor], name: str, seen: Mapping[str, Array]) -> Array:
    wanted = lineage({key: factor.variables[:-1] for key, factor in factors.items()}, [name, *seen])
    observed = [Factor((key,), state[None]) for key, state in seen.items()]
    return marginal([factor for key, factor in factors.items() if key in wanted] + observed, name)
