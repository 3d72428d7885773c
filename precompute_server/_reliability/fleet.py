"""The probability that a flight completes, from the fleet's own record."""

from collections import Counter
from dataclasses import replace
from typing import Any, NamedTuple

from firmware_bridge._errors import InputError
from precompute_server._fleet.outcomes import read_failures, read_sorties
from precompute_server._fleet.reader import Fleet
from precompute_server._reliability.cases import with_tests
from precompute_server._reliability.network import Network, Node, Table
from precompute_server._reliability.report import LEVELS, analyse

_SURPRISE = 0.01
_DOUBTED_WORTH = 100.0  # In flights. Assumed.


class Counts(NamedTuple):
    flights: int
    end_unseen: int
    failures: Counter[str]
    """By node."""
    unmatched: Counter[str]
    """Failures of parts that no node lists."""


def learn_from_fleet(fleet: Fleet, network: Network, yielding: bool = False) -> tuple[Network, dict[str, Any]]:
    """The network with the fleet's counts added, and plain data whose fields are listed in docs/reliability.md.

    If the counts contradict priors that are `yielding`, those of the nodes that failed lose most of their worth.
    """
    if (system := network.system) is None:
        raise InputError(f'{network.source}: has several top nodes; name the vehicle\'s, as in system = "flight"')
    counts = _count(fleet, network)
    contradicted = _is_surprising(analyse(network)["system"]["failure"], counts)
    if contradicted and yielding:
        doubted = {name: _doubted(network.nodes[name]) for name in counts.failures}
        network = replace(network, nodes={**network.nodes, **doubted})
    nodes = dict(network.nodes)
    for name, node in nodes.items():
        if node.components:
            failures = counts.failures[name]
            # A flight that something else ended tested this node for half a flight, on average.
            trials = counts.flights - (counts.failures.total() - failures) / 2
            nodes[name] = with_tests(node, max(trials - failures, 0), failures)
    learnt = replace(network, nodes=nodes)
    results = analyse(replace(learnt, of_working=True))["nodes"]

    def entry(name: str) -> dict[str, Any]:
        below = {name} | network.ancestors(name)
        return {key: results[name][key] for key in ("mean", *LEVELS)} | {
            "failures": sum(counts.failures[key] for key in below),
            "prior_share": _prior_share(network, learnt, sorted(below)),
        }

    return learnt, {
        "flights": counts.flights,
        "end_unseen": counts.end_unseen,
        "unmatched": dict(counts.unmatched),
        "worse_than_priors": contradicted,
        "completes": entry(system),
        "subsystems": {name: entry(name) for name in nodes[system].rule.parents if name in nodes},
    }


def _is_surprising(prior: dict[str, Any], counts: Counts) -> bool:
    """Whether the priors all but ruled out so many failures. One alone may be bad luck, however early it comes."""
    failures = min(counts.failures.total(), counts.flights)
    if failures < 2 or prior["alpha"] is None:
        return False
    from scipy.stats import betabinom  # It takes longer to import than a network takes to solve.

    return bool(betabinom.cdf(failures - 1, counts.flights, prior["alpha"], prior["beta"]) > 1 - _SURPRISE)


def _doubted(node: Node) -> Node:
    if not isinstance(rule := node.rule, Table):
        return node
    return replace(node, rule=replace(rule, weights=rule.weights * min(_DOUBTED_WORTH / rule.weights.sum(), 1)))


def _count(fleet: Fleet, network: Network) -> Counts:
    owners: dict[str, str] = {}
    for name, node in network.nodes.items():
        for part in node.components:
            if owners.setdefault(part, name) != name:
                raise InputError(f"{network.source}: nodes.{name}: {part!r} is listed twice; keep it in one node")
            if node.rule.parents or len(node.states) > 2:
                raise InputError(
                    f"{network.source}: nodes.{name}: move `components` to a two-state node with no parents"
                )
    if not owners:
        raise InputError(
            f'{network.source}: no node takes the fleet\'s counts; add components = ["battery"] or the like'
        )
    flights = end_unseen = 0
    failures: Counter[str] = Counter()
    unmatched: Counter[str] = Counter()
    for vehicle in fleet.vehicles(0):
        sorties = read_sorties(fleet, vehicle.id)
        flights += len(sorties)
        end_unseen += sum(sortie.end_unseen and not sortie.cause for sortie in sorties)
        for part, _, _ in read_failures(sorties):
            if owner := owners.get(part) or owners.get(part.partition(".")[0]):
                failures[owner] += 1
            else:
                unmatched[part] += 1
    return Counts(flights, end_unseen, failures, unmatched)


def _prior_share(before: Network, after: Network, names: list[str]) -> float:
    """A posterior mean is a weighted average of the prior's and the observed rate. This is the prior's weight,
    averaged over the nodes with no parents by how likely each is to fail."""
    rules = [(before.nodes[name].rule, after.nodes[name].rule) for name in names]
    shares = [
        (float(old.weights.sum() / new.weights.sum()), float(new.mean()[-1]))
        for old, new in rules
        if isinstance(old, Table) and isinstance(new, Table) and not old.parents
    ]
    total = sum(weight for _, weight in shares)
    return sum(share * weight for share, weight in shares) / total if total else 1.0
