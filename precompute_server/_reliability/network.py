"""A reliability network as values. Each node's first state is the sound one, and its last is the failure."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from firmware_bridge._intake import column_key
from precompute_server._reliability.priors import Beta

Array = NDArray[np.float64]
BINARY = ("ok", "failed")
PREVIOUS = "previous."
"""Before a parent's name: its state at the end of the flight before."""
_WORDS = {"working": 0, "pass": 0, "fail": -1, "failure": -1}
_TRUTHS = dict.fromkeys(("false", "f", "no", "0", "0.0"), 0) | dict.fromkeys(("true", "t", "yes", "1", "1.0"), -1)


@dataclass(frozen=True)
class Table:
    """A conditional table, with an axis for each parent and a last one for the node's own state."""

    parents: tuple[str, ...]
    weights: Array
    """Each row is a Dirichlet distribution's parameters, or plain probabilities if it is `fixed`."""
    fixed: NDArray[np.bool_]

    @classmethod
    def certain(cls, parents: tuple[str, ...], probabilities: Array) -> "Table":
        return cls(parents, probabilities, np.ones(probabilities.shape[:-1], bool))

    def mean(self) -> Array:
        return np.asarray(self.weights / self.weights.sum(-1, keepdims=True))


@dataclass(frozen=True)
class Gate:
    """Fails when at least `needed` inputs have failed and passed it on."""

    parents: tuple[str, ...]
    needed: int
    passes: tuple[float, ...]


@dataclass(frozen=True)
class Node:
    states: tuple[str, ...]
    rule: Table | Gate
    native: Beta | None = None
    """What is believed of its failure probability without looking at its parents."""
    tests: tuple[float, float] = (0, 0)
    """Survivors and failures in tests of it as a whole. A node without parents has them in its table."""
    weight: float = 1.0
    """Of the induced prior, against the native one."""
    components: tuple[str, ...] = ()
    """The parts of a vehicle whose recorded failures are its own."""


@dataclass(frozen=True)
class Network:
    source: str
    nodes: Mapping[str, Node]
    """Parents come before their children."""
    system: str | None
    of_working: bool
    """Probabilities in the file and in the results are reliabilities, and not those of failure."""

    def states(self, name: str) -> tuple[str, ...]:
        return self.nodes[name.removeprefix(PREVIOUS)].states

    def ancestors(self, name: str) -> set[str]:
        return lineage({key: node.rule.parents for key, node in self.nodes.items()}, [name]) - {name}


def lineage(parents: Mapping[str, Iterable[str]], names: Iterable[str]) -> set[str]:
    """The names and all their ancestors."""
    found, waiting = set(), list(names)
    while waiting:
        if (name := waiting.pop()) not in found:
            found.add(name)
            waiting.extend(parents.get(name, ()))
    return found


def state_index(states: tuple[str, ...], word: object, of_working: bool) -> int | None:
    """True and 1 mean the failure. In a network of reliabilities they could mean either, so they mean nothing."""
    known = {column_key(state): index for index, state in enumerate(states)}
    if states == BINARY:
        known |= _WORDS if of_working else _WORDS | _TRUTHS
    index = known.get(column_key(str(word)))
    return None if index is None else index % len(states)
