"""The likelihood of each vehicle's lives given their population.

Each part's speed is integrated out about its vehicle's, and then the vehicle's about the population's, on grids.
"""

import functools
import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy import special

from edge_agent._table.records import Floats
from precompute_server._learning.fleet.likelihood import SPEED_STEP, SPEEDS, NominalWear
from precompute_server._learning.population import Populations

_KNOT_QUANTILES = np.array([0, *special.ndtr(np.linspace(-2.4, 2.4, 9)), 1])
_HAZARD_DRAWS = 1024
_SCATTER_STEP = 0.3  # In the log. Cubic interpolation between such nodes moves a scatter by under 2 %.
_VEHICLE_SPEEDS = SPEEDS[::2]  # A vehicle's speed is never known as sharply as a failed part's.
_TINY = 1e-300


class VehicleLikelihood:
    """`rivals` is each life's hazard per hour from every other cause, at the moment that it ended.

    An effect is costly to evaluate, so it is tabulated at a few knots among the values asked for, and interpolated.
    So is the scatter from part to part, at fixed nodes.
    """

    def __init__(self, wear: NominalWear, rivals: Floats, effect: str = "") -> None:
        self._wear, self._effect = wear, effect
        self._failed = np.array([life.failed for life in wear.lives])
        self._came_used = np.array([life.hours[0] > 0 for life in wear.lives])
        self._rivals = np.where(self._failed, rivals, 1.0)
        self._members = np.equal.outer(np.arange(len(wear.vehicles)), wear.vehicle_of).astype(float)
        self._tabulate(np.zeros(1), "")

    def __call__(self, populations: Populations) -> Floats:
        if self._effect:
            self._cover(populations.effects[:, 0])
        shares = speed_shares(populations.mean[:, 0], populations.vehicle_scatter, _VEHICLE_SPEEDS)
        logs: Floats = np.zeros((len(shares), len(self._members)))
        knots, nodes = self._places(populations)
        for knot, node, near in _neighbours(knots, nodes):
            chances, scale = self._given_speed(knot, node)
            weights = (1 - abs(knots[near] - knot)) * _cubic(abs(nodes[near] - node))
            logs[near] += weights[:, None] * (np.log(shares[near] @ chances.T) + scale)
        return logs

    def hazards(self, draws: Populations) -> Floats:
        """This mechanism's hazard at each failure, as the other lives see it, so that no failure counts twice."""
        hazards, failed = np.zeros(len(self._failed)), self._failed
        if not failed.any():
            return hazards
        draws = draws.take(np.linspace(0, len(draws.mean) - 1, _HAZARD_DRAWS).astype(int))
        shares = speed_shares(draws.mean[:, 0], draws.vehicle_scatter, _VEHICLE_SPEEDS)
        cells, sums = np.rint(self._places(draws)).astype(int).T, np.zeros((2, failed.sum()))
        for knot, node in np.unique(cells, axis=0).tolist():
            own, chances = shares[(cells == (knot, node)).all(axis=1)], self._given_speed(knot, node)[0]
            speeds = chances * ((1 / (chances @ own.T)) @ own)  # Each vehicle's posterior, summed over these draws.
            ends = np.array([self._table.survived[knot, failed], self._table.broke[knot, failed]]) @ _parts(node)
            either = ends[0] * self._rivals[failed, None] + ends[1] + _TINY
            sums += (ends / either * speeds[self._wear.vehicle_of[failed]]).sum(axis=2)
        hazards[failed] = sums[1] / (sums[0] + _TINY)
        return hazards

    def _cover(self, values: Floats) -> None:
        """Tabulate again, unless the knots already suit these values."""
        wanted = np.quantile(values, _KNOT_QUANTILES)
        if len(self._knots) == 1 or abs(wanted - self._knots)[3:-3].max() > (wanted[-4] - wanted[3]) / 4:
            self._tabulate(wanted, self._effect)

    def _tabulate(self, knots: Floats, effect: str) -> None:
        self._knots, self._table = knots, self._wear.speed_table(effect, knots)
        self._chances = self._table.survived * self._rivals[:, None] + self._table.broke
        self._cells: dict[tuple[int, int], tuple[Floats, Floats]] = {}

    def _places(self, populations: Populations) -> Floats:
        """[among the knots or among the nodes, draw]"""
        knots = np.interp(populations.effects.sum(axis=1), self._knots, np.arange(len(self._knots)))
        return np.array([knots, np.log(populations.scatter[:, 0] / SPEED_STEP) / _SCATTER_STEP])

    def _given_speed(self, knot: int, node: int) -> tuple[Floats, Floats]:
        """[vehicle, its speed]: the chance of all its lives, and the log of each vehicle's scale."""
        if (knot, node) not in self._cells:
            logs = np.log(self._chances[knot] @ _parts(node) + _TINY)
            logs[self._came_used] -= np.log(self._table.arrived @ _parts(node) + _TINY)
            logs = self._members @ logs
            best = logs.max(axis=1)
            chances = np.exp(np.maximum(logs - best[:, None], -200))
            self._cells[knot, node] = chances, best + self._members @ self._table.scale[knot]
        return self._cells[knot, node]


def _neighbours(knots: Floats, nodes: Floats) -> Iterator[tuple[int, int, NDArray[np.intp]]]:
    """Each knot and node, with the draws whose interpolation it takes part in."""
    for knot in range(math.floor(knots.min()), math.ceil(knots.max()) + 1):
        beside = np.flatnonzero(abs(knots - knot) < 1)
        for node in range(math.floor(nodes.min()) - 1, math.ceil(nodes.max()) + 2):
            if len(near := beside[abs(nodes[beside] - node) < 2]):
                yield knot, node, near


def _cubic(distance: Floats) -> Floats:
    """The weight of a node in Lagrange's interpolation through the nearest four."""
    return (1 - distance) * (2 - distance) * np.where(distance < 1, (1 + distance) / 2, (3 - distance) / 6)


@functools.lru_cache(32)
def _parts(node: int) -> Floats:
    """[part's speed, vehicle's speed]: the share of that vehicle's parts, at this node's scatter."""
    return speed_shares(_VEHICLE_SPEEDS, np.array([SPEED_STEP * math.exp(node * _SCATTER_STEP)])).T


def speed_shares(mean: Floats, scatter: Floats, speeds: Floats = SPEEDS) -> Floats:
    """[population, speed]: the share of its members that has each speed."""
    shares: Floats = np.exp(-np.minimum(((speeds - mean[:, None]) / scatter[:, None]) ** 2 / 2, 60))
    shares /= shares.sum(axis=1, keepdims=True)
    return shares
