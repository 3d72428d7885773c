"""What a table holds. It is data only: numbers, names and the shape of the network.

A table is a bank of trajectories. Every array called "per draw" has one item for each trajectory.
"""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Form = Literal["power", "exponential", "logarithmic"]
FORMS: tuple[Form, ...] = ("power", "exponential", "logarithmic")
STATES = ("working", "degraded", "failed")
SYSTEM = "system"


@dataclass(frozen=True)
class Factor:
    """A stress, such as temperature, that sets how fast mechanisms wear."""

    name: str
    unit: str
    limits: tuple[float, float]
    """The range that the rate curves cover."""
    epsilon: float
    """A move of more than this starts a new stress segment."""
    draws: Floats
    """The prior, per draw. Every mechanism uses the same draw, which keeps their dependence."""
    signals: tuple[str, ...] = ()
    """Where it is measured, best first: "signal" or "signal / rating"."""
    expected: tuple[float, float] | None = None
    max_jump: float | None = None
    """The largest believable change in one second."""


@dataclass(frozen=True)
class Curve:
    """The shape of one term of a log-rate. On a log axis the rate is exactly zero at and below zero."""

    log_axis: bool
    grid: Floats
    values: Floats
    shape: str = ""
    """What it was computed from, so that the ground can extend it."""

    def gain(self, scale: Floats, at: Floats) -> Floats:
        """What this term multiplies the rate by."""
        if not self.log_axis:
            return np.exp(scale * np.interp(at, self.grid, self.values))
        active = at > 0
        return np.exp(scale * np.interp(np.log(np.where(active, at, 1.0)), self.grid, self.values)) * active


@dataclass(frozen=True)
class Term:
    """Adds `scale * curve(factor - onset)` to the log of a mechanism's rate."""

    factor: str
    curve: Curve
    scale: Floats
    onset: Floats


@dataclass(frozen=True)
class Threshold:
    """An uncertain level of the critical parameter."""

    draws: Floats
    span: tuple[float, float]
    cdf: Floats
    """At evenly spaced levels across the span. It resolves risks far smaller than one draw in the bank."""


@dataclass(frozen=True)
class Mechanism:
    """One way in which a kind of component wears out.

    `log_rate`, `exponent` and the terms describe the population, so they are common to the parts on all arms.
    `start`, `scatter` and the thresholds vary from part to part.
    """

    component: str
    name: str
    form: Form
    rising: bool
    log_rate: Floats
    exponent: Floats
    terms: tuple[Term, ...]
    start: Floats
    scatter: Floats
    """The log of how much faster than the population this part ages."""
    degraded: Threshold
    failed: Threshold
    source: str = "assumed"
    learnt: bool = False
    """Its draws come from fleet data."""
    indicator: str = ""
    """The per-flight indicator that is proportional to its parameter."""
    indicator_noise: float = 0.05
    """That indicator's relative error from flight to flight, beyond what each flight reports."""
    indicator_drift: float = 0.05
    """Its relative error that successive flights share."""
    wander: float = 0.05
    """How far a real part strays from the best trajectory over a whole life, as a share of new to failed."""
    inspection_offset: float = 0.0
    """What inspections read too high."""


@dataclass(frozen=True)
class Component:
    name: str
    per_motor: bool = False
    cost: float = 1.0


@dataclass(frozen=True)
class Node:
    """A function, or the system. It needs `need` of its inputs (None: all), unless it has a probability table."""

    name: str
    inputs: tuple[str, ...]
    per_motor: bool = False
    need: int | None = None
    probabilities: tuple[tuple[float, ...], ...] = ()
    """P(working, degraded, failed) for every combination of input states, the last input changing fastest."""


@dataclass(frozen=True)
class Table:
    name: str
    factors: tuple[Factor, ...]
    components: tuple[Component, ...]
    mechanisms: tuple[Mechanism, ...]
    nodes: tuple[Node, ...]
    """Inputs come before the nodes that use them; the system is last."""
    notes: dict[str, Any] = field(default_factory=dict)
    """JSON documents that travel with the table, such as "detectors" and "accuracy"."""
    digest: str = ""
    """SHA-256 of the file, in hex. Empty until the table has been written."""

    @property
    def draw_count(self) -> int:
        return len(self.mechanisms[0].log_rate)
