"""The network of what can end a flight, made from a table. Its priors are the risks that the vehicles use."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from statistics import fmean
from typing import Any

import numpy as np

from edge_agent._diagnosis.onboard import FaultBelief
from edge_agent._diagnosis.risk import risks
from edge_agent._pipeline.memory import DEFAULT_MOTORS, Memory
from edge_agent._prognostics.wear import WearState
from edge_agent._table import records
from firmware_bridge._samples import MAX_MOTORS
from precompute_server._fleet.reader import Vehicle
from precompute_server._fleet.validation import mapping, number
from precompute_server._reliability.network import BINARY, Gate, Network, Node, Table, lineage

_LEAST_RISK = 1e-6  # Of a kind of part in a flight. A prior that is surer than this could learn nothing.
_MOST_RISK = 0.01  # Of one sound part. It bounds what one vehicle's word can do.
_TOP, _ARM, _SOME_ARM = "flight", "arm_part_unknown", "propulsion"


def sound_risks(table: records.Table, vehicles: Sequence[Vehicle]) -> dict[str, float]:
    """By kind of part, the chance that one of a vehicle's fails in a flight, with no fault known.

    It is the mean of what the vehicles say, which is the table's rates at their age, checks and length of flight.
    Where none says, it is what a new vehicle with this table would.
    """
    said: dict[str, list[float]] = defaultdict(list)
    for vehicle in vehicles:
        for kind, risk in _by_kind(mapping(mapping(vehicle.health).get("components"))).items():
            said[kind].append(risk)
    kinds = [component.name for component in table.components]
    new = {} if said.keys() >= set(kinds) else _when_new(table)
    return {kind: float(f"{max(fmean(said[kind] or [new.get(kind, 0.0)]), _LEAST_RISK):.2g}") for kind in kinds}


def vehicle_network(table: records.Table, risk: Mapping[str, float]) -> Network:
    """Any part's failure ends the flight. Each kind's prior is worth the flights in which it would fail once."""
    nodes = {kind: _leaf(kind, chance, 1 / chance) for kind, chance in risk.items()}
    on_arm = [component.name for component in table.components if component.per_motor]
    if on_arm:  # An alarm may name only the arm. The arm's risk is in its parts already, so this adds only counts.
        nodes[_ARM] = _leaf(_SOME_ARM, _LEAST_RISK, 1 / max(risk[kind] for kind in on_arm))
    inputs = {node.name: node.inputs for node in table.nodes} | dict.fromkeys(on_arm, (_ARM,))
    leaves, subsystems = list(nodes), table.nodes[-1].inputs
    for name in (name for name in subsystems if name not in leaves):
        below = lineage(inputs, [name])
        nodes[name] = _any_of([leaf for leaf in leaves if leaf in below])
    top = records.SYSTEM if _TOP in nodes else _TOP
    return Network(f"table {table.name}", nodes | {top: _any_of(subsystems)}, top, of_working=False)


def _by_kind(parts: Mapping[str, Any]) -> dict[str, float]:
    """Sound parts stand in for the others of their kind."""
    kinds: dict[str, list[Mapping[str, Any]]] = defaultdict(list)
    for name, part in parts.items():
        kinds[name.partition(".")[0]].append(mapping(part))
    found = {}
    for kind, members in kinds.items():
        sound = [
            min(max(risk, 0.0), _MOST_RISK)
            for part in members
            if (risk := number(part.get("risk"))) is not None and part.get("state") in ("ok", "unknown")
        ]
        if sound:
            found[kind] = 1 - (1 - fmean(sound)) ** min(len(members), MAX_MOTORS)
    return found


def _when_new(table: records.Table) -> dict[str, float]:
    wear = WearState(table, DEFAULT_MOTORS)
    belief = FaultBelief(wear, {})
    parts = risks(wear, belief.model, belief.faults([]), Memory.usual_flight_s / 3600).parts
    return _by_kind({name: {"state": "ok", "risk": risk} for name, risk in parts.items()})


def _leaf(component: str, chance: float, worth: float) -> Node:
    return Node(BINARY, Table((), np.array([1 - chance, chance]) * worth, np.array(False)), components=(component,))


def _any_of(inputs: Sequence[str]) -> Node:
    return Node(BINARY, Gate(tuple(inputs), 1, (1.0,) * len(inputs)))
