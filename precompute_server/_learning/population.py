"""The hierarchical model under `fit` and `learn`: its posterior, new units from it, and their place in a table.

    population ~ prior
    vehicle ~ Normal(mean, vehicle_scatter)    unit ~ Normal(vehicle, covariance)    data ~ likelihood(unit, effects)

Units and vehicles are integrated out, so the sampler sees only the population's parameters, however large the fleet is.
On a test bench there are no vehicles: their scatter is zero, and each unit is independent.
A source of data brings its likelihood and its prior, and nothing else.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import special

from edge_agent._table.records import Floats, Mechanism
from precompute_server._learning.sampler import MAX_STEPS, MIN_ESS, Convergence, effective_count, quantile_rows, sample

_GOLDEN = (5**0.5 - 1) / 2  # Its multiples cover the unit interval evenly, in any run of draws.


class Populations(NamedTuple):
    """Possible populations, one for each draw."""

    mean: Floats
    """[draw, parameter]"""
    root: Floats
    """[draw, parameter, parameter]: times its transpose, the covariance from unit to unit."""
    effects: Floats
    """[draw, effect]: what acts on all units alike, such as a sensor's offset."""
    vehicle_scatter: Floats
    """[draw]: the standard deviation from vehicle to vehicle of the first parameter, which its units share."""

    @property
    def scatter(self) -> Floats:
        """[draw, parameter]: the standard deviation from unit to unit."""
        return np.asarray(np.linalg.norm(self.root, axis=2))

    def take(self, draws: NDArray[np.intp] | NDArray[np.bool_]) -> "Populations":
        return Populations(*(field[draws] for field in self))

    def on_new_vehicles(self) -> "Populations":
        """Each narrowed to the units of one vehicle that has not been seen."""
        mean = self.mean.copy()
        mean[:, 0] += self.vehicle_scatter * special.ndtri((0.5 + _GOLDEN * np.arange(len(mean))) % 1)
        return self._replace(mean=mean, vehicle_scatter=np.zeros(len(mean)))


Likelihood = Callable[[Populations], Floats]
"""[draw, sample]: the log-likelihood of each independent sample, a vehicle or a lone unit, given its population."""


class Prior(Protocol):
    """A distribution of populations, in coordinates in which the posterior is roughly normal."""

    centre: Floats
    spread: Floats
    """Where the sampler starts to look."""

    def at(self, points: Floats) -> tuple[Populations, Floats]:
        """The populations at [draw, coordinate], and the log of the prior's density there."""


class NewUnits(NamedTuple):
    """Draws from the posterior predictive."""

    populations: Populations
    departures: Floats
    """[draw, parameter]: of each unit from its population's mean."""

    @property
    def parameters(self) -> Floats:
        return self.populations.mean + self.departures


@dataclass(frozen=True)
class Posterior:
    draws: Populations
    log_evidence: float
    convergence: Convergence
    likelihood: Likelihood
    prior: Prior

    def without(self, groups: Sequence[Sequence[int]]) -> list[tuple[Populations, Floats]]:
        """For each group of samples, the draws and their weights had that group not been seen.

        The draws are re-weighted, unless the group mattered so much that too few would count. Then it samples again.
        """
        logs = self.likelihood(self.draws)
        return [self._without(list(group), -logs[:, group].sum(axis=1)) for group in groups]

    def _without(self, group: list[int], log_weights: Floats) -> tuple[Populations, Floats]:
        if effective_count(log_weights) / len(log_weights) * self.convergence.ess >= MIN_ESS / 4:
            return self.draws, special.softmax(log_weights)
        draws = self.refitted_without(group).draws
        return draws, np.ones(len(draws.mean))

    def refitted_without(self, group: list[int]) -> "Posterior":
        return infer(lambda populations: np.delete(self.likelihood(populations), group, axis=1), self.prior)


def infer(likelihood: Likelihood, prior: Prior, max_steps: int = MAX_STEPS) -> Posterior:
    """The same data always give the same posterior. Look at its convergence before using it."""

    def log_density(points: Floats) -> Floats:
        populations, logs = prior.at(points)
        if (possible := np.isfinite(logs)).any():
            logs[possible] += likelihood(populations.take(possible)).sum(axis=1)
        return logs

    points, log_evidence, convergence = sample(log_density, prior.centre, prior.spread, max_steps)
    return Posterior(prior.at(points)[0], log_evidence, convergence, likelihood, prior)


def new_units(draws: Populations, uniform: Floats, weights: Floats | None = None) -> NewUnits:
    """One for each row of `uniform`, which holds the rank of its population and then that of each of its departures.

    Populations are ranked by the mean of their first parameter.
    """
    populations = draws.take(quantile_rows(draws.mean[:, 0], uniform[:, 0], weights))
    return NewUnits(populations, (populations.root @ special.ndtri(uniform[:, 1:, None]))[..., 0])


def write_draws(mechanism: Mechanism, units: NewUnits, speeds: Floats, source: str) -> Mechanism:
    """Give each trajectory the speed of one unit, which is that unit's first parameter, in place of its own `speeds`.

    A speed is the log of how much faster than nominal a unit ages. The table keeps the vehicle's apart from the
    unit's departure from it, because a vehicle's parts share only the former.
    """
    log_rate = mechanism.log_rate + mechanism.exponent * (units.populations.mean[:, 0] - speeds)
    return replace(mechanism, log_rate=log_rate, scatter=units.departures[:, 0], learnt=True, source=source)
