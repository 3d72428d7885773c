"""The functions and the system above the components.

Every value here is [2, draw]: the first line is about staying fully working, the second about not failing.
Within a draw the shared factors are fixed, so different components are independent.
"""

import functools
from collections import Counter
from itertools import product
from typing import NamedTuple

import numpy as np

from edge_agent._prognostics.bank import TrajectoryBank, shuffled
from edge_agent._prognostics.signals import for_motor
from edge_agent._table.records import Floats

MAX_SHARED_NODES = 6
_PINNED = np.array([[1.0, 1.0], [0.0, 1.0], [0.0, 0.0]])[:, :, None]  # Working, degraded, failed.


class _Gate(NamedTuple):
    name: str
    inputs: list[str]
    need: int
    probabilities: Floats | None


class Network:
    def __init__(self, bank: TrajectoryBank) -> None:
        """Raises ValueError if the network does not fit this number of motors."""
        self._draw_count = bank.table.draw_count
        per_motor = {item.name for item in bank.table.components if item.per_motor}
        per_motor |= {node.name for node in bank.table.nodes if node.per_motor}
        self._gates: list[_Gate] = []
        for node in bank.table.nodes:
            for motor in bank.motors(node.per_motor):
                inputs = [
                    for_motor(name, arm)
                    for name in node.inputs
                    for arm in ([motor] if node.per_motor and name in per_motor else bank.motors(name in per_motor))
                ]
                need = node.need or len(inputs)
                if need > len(inputs) or (node.probabilities and len(inputs) != len(node.inputs)):
                    raise ValueError(f"{node.name} does not fit the {len(inputs)} inputs it has on this vehicle")
                probabilities = np.array(node.probabilities) if node.probabilities else None
                self._gates.append(_Gate(for_motor(node.name, motor), inputs, need, probabilities))
        self.names = [gate.name for gate in self._gates]
        self.is_redundant = any(gate.need < len(gate.inputs) or gate.probabilities is not None for gate in self._gates)
        self.needs_degraded = any(gate.probabilities is not None for gate in self._gates)
        """Otherwise `lives` may be given the second line alone."""
        uses = Counter(name for gate in self._gates for name in gate.inputs)
        self._shared = [name for name in [*bank.parts, *(gate.name for gate in self._gates)] if uses[name] > 1]
        if len(self._shared) > MAX_SHARED_NODES:
            raise ValueError(f"{len(self._shared)} nodes feed more than one function; the limit is {MAX_SHARED_NODES}")

    def chances(self, parts: dict[str, Floats]) -> dict[str, Floats]:
        """Exact probabilities for every gate. A node that feeds several gates is pinned to each state in turn."""
        if not self._shared:
            values = dict(parts)
            for gate in self._gates:
                values[gate.name] = _gate_chance(gate, [values[name] for name in gate.inputs])
            return {gate.name: values[gate.name] for gate in self._gates}
        totals: dict[str, Floats] = {gate.name: np.zeros((2, 1)) for gate in self._gates}
        for states in product(range(3), repeat=len(self._shared)):
            pinned = dict(zip(self._shared, states, strict=True))
            values, weight = dict(parts), np.ones(1)
            for name in parts:
                weight = _pin(values, name, pinned, weight)
            for gate in self._gates:
                values[gate.name] = _gate_chance(gate, [values[name] for name in gate.inputs])
                weight = _pin(values, gate.name, pinned, weight)
            totals = {name: total + weight * values[name] for name, total in totals.items()}
        return totals

    def lives(self, parts: dict[str, Floats]) -> dict[str, Floats]:
        """The hours that each draw of each gate has left. Zero means that it is already past."""
        values = dict(parts)
        for gate in self._gates:
            inputs = [values[name] for name in gate.inputs]
            if gate.probabilities is not None:
                luck = (shuffled(self._draw_count, gate.name) + 0.5) / self._draw_count
                values[gate.name] = _table_life(gate.probabilities, np.array(inputs), luck)
            elif gate.need == len(inputs):
                values[gate.name] = functools.reduce(np.minimum, inputs)
            else:
                values[gate.name] = np.sort(inputs, axis=0)[-gate.need]
        return {gate.name: values[gate.name] for gate in self._gates}


def _pin(values: dict[str, Floats], name: str, pinned: dict[str, int], weight: Floats) -> Floats:
    if name not in pinned:
        return weight
    chance: Floats = _state_chances(values[name])[pinned[name]]
    values[name] = _PINNED[pinned[name]]
    return weight * chance


def _state_chances(chance: Floats) -> Floats:
    return np.array([chance[0], chance[1] - chance[0], 1 - chance[1]])


def _gate_chance(gate: _Gate, inputs: list[Floats]) -> Floats:
    if gate.probabilities is not None:
        joint = np.ones((1, 1))
        for chance in inputs:
            joint = joint[:, None] * _state_chances(chance)
            joint = joint.reshape(-1, joint.shape[-1])
        return np.cumsum(gate.probabilities.T @ joint, axis=0)[:2]
    if gate.need == len(inputs):
        return functools.reduce(np.multiply, inputs)
    # lost[i]: the chance that exactly i of the inputs so far are lost, up to the number that can be spared.
    lost = [np.ones((2, 1))] + [np.zeros((2, 1))] * (len(inputs) - gate.need)
    for chance in inputs:
        lost = [lost[i] * chance + lost[i - 1] * (1 - chance) if i else lost[0] * chance for i in range(len(lost))]
    return sum(lost[1:], lost[0])


def _table_life(probabilities: Floats, inputs: Floats, luck: Floats) -> Floats:
    """A draw leaves a state at the first change of an input that makes leaving likelier than its own luck."""
    moments = np.vstack([np.zeros_like(luck), inputs.reshape(-1, len(luck))])
    row = np.zeros(moments.shape, dtype=np.intp)
    for lives in inputs:
        row = row * 3 + (moments >= lives[0]) + (moments >= lives[1])
    left = 1 - np.cumsum(probabilities, axis=1)[:, :2].T[:, row]
    life: Floats = np.where(left > luck, moments, np.inf).min(axis=1)
    return life
