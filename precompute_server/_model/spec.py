"""A model as its file states it, before anything is drawn or computed."""

from dataclasses import dataclass
from typing import Any

from edge_agent._table.records import Component, Form, Node
from precompute_server._model.distributions import Uncertain


@dataclass(frozen=True)
class FactorSpec:
    name: str
    unit: str
    prior: Uncertain
    limits: tuple[float, float]
    epsilon: float
    signals: tuple[str, ...]
    expected: tuple[float, float] | None
    max_jump: float | None
    reference: float | None
    """The value at which lives are quoted. None: the median of the prior."""


@dataclass(frozen=True)
class TermSpec:
    shape: str
    factor: str
    coefficient: Uncertain
    onset: Uncertain


@dataclass(frozen=True)
class MechanismSpec:
    component: str
    name: str
    form: Form
    rising: bool
    terms: tuple[TermSpec, ...]
    pace: Uncertain
    """The coefficient A0 or, if `pace_is_life`, the hours to failure with every factor at its reference."""
    pace_is_life: bool
    exponent: Uncertain
    start: Uncertain
    scatter: float
    degraded: Uncertain
    failed: Uncertain
    source: str
    matching: dict[str, Any]
    """The stated ones among a Mechanism's fields about measurements."""


@dataclass(frozen=True)
class Model:
    file: str
    name: str
    draws: int
    hypers: dict[str, Uncertain]
    factors: dict[str, FactorSpec]
    components: tuple[Component, ...]
    mechanisms: tuple[MechanismSpec, ...]
    nodes: tuple[Node, ...]
    notes: dict[str, Any]
