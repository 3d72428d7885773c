"""One part's measurements of one mechanism, averaged in blocks, with the errors that matching assumes on board."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from edge_agent._prognostics.matching import _UNKNOWN_ZERO, _WEATHER_MEMORY, span
from edge_agent._table.records import Floats, Mechanism
from precompute_server._learning.fleet.lives import Life

_BLOCKS = 10  # Wear is smooth, so ten points trace a life as well as a thousand.
_OUTLIER_SIGMAS = 4.0
_ABSURD_SPANS = 5.0  # An inspection this far from new is a slip of the pen, such as 85 for 0.85.
_DEGREES_OF_FREEDOM = 30.0  # Student's t, so that one part that fits nothing cannot decide for the fleet.


class MeasurementBlocks(NamedTuple):
    total: int
    hours: Floats
    values: Floats
    """Inspections as they are; the logs of indicators."""
    inspected: NDArray[np.bool_]
    noise: Floats
    """The variance of each block's own error."""
    whitener: Floats

    def log_likelihood(self, condition: Floats, offset: Floats) -> Floats:
        """Up to a constant that no table changes. The last axis of `condition` is the block."""
        expected = np.where(self.inspected, condition + offset, np.log(np.maximum(condition, 1e-6)))
        white = (self.values - expected) @ self.whitener.T
        chi_square = np.einsum("...i,...i", white, white)
        result: Floats = -(_DEGREES_OF_FREEDOM + len(self.hours)) / 2 * np.log1p(chi_square / _DEGREES_OF_FREEDOM)
        return result


def summarise(life: Life, mechanism: Mechanism, life_hours: float) -> MeasurementBlocks | None:
    """`life_hours` is how long the table expects this part to last; model error grows with the share of it used."""
    start, width = float(np.median(mechanism.start)), span(mechanism)
    inspections = [
        r for r in life.readings if r.name == mechanism.name and abs(r.value - start) < _ABSURD_SPANS * width
    ]
    indicators = [r for r in life.readings if r.name == mechanism.indicator != mechanism.name and r.value > 0]
    if len(indicators) < 2:
        indicators = []
    if not inspections and not indicators:
        return None
    hours, values, sds, epochs = np.array([reading[1:] for reading in inspections + indicators]).T
    direct = np.arange(len(hours)) < len(inspections)
    noise = sds**2 + (0.002 * width) ** 2
    noise[~direct] = (sds[~direct] / values[~direct]) ** 2 + mechanism.indicator_noise**2 + 1e-6
    values[~direct] = np.log(values[~direct])
    epochs[direct] = -1

    blocks = _blocks(epochs)
    mean = np.zeros((len(blocks), len(hours)))
    for row, block in enumerate(blocks):
        if not direct[block[0]]:
            reach = _OUTLIER_SIGMAS * np.sqrt(noise[block] + mechanism.indicator_drift**2)
            values[block] = np.clip(values[block], *(np.median(values[block]) + np.array([-reach, reach])))
        mean[row, block] = 1 / noise[block] / (1 / noise[block]).sum()
    epoch, ages, own = epochs[[block[0] for block in blocks]], mean @ hours, mean**2 @ noise
    inspected = epoch < 0

    used = ages / max(life_hours, ages.max() / 2, 1e-9)
    seen = np.where(inspected, 1.0, 1 / start)
    covariance = np.diag(own) + (mechanism.wander * width) ** 2 * np.minimum.outer(used, used) * np.outer(seen, seen)
    covariance += mechanism.start.var() * np.outer(inspected, inspected)
    covariance += _UNKNOWN_ZERO * (np.equal.outer(epoch, epoch) & ~inspected)
    covariance += mechanism.indicator_drift**2 * _weather(mean * ~direct)
    return MeasurementBlocks(
        len(hours), ages, mean @ values, inspected, own, np.linalg.inv(np.linalg.cholesky(covariance))
    )


def _blocks(epochs: Floats) -> list[NDArray[np.intp]]:
    blocks = []
    for epoch in np.unique(epochs):
        members = np.flatnonzero(epochs == epoch)
        alike = np.count_nonzero((epochs < 0) == (epoch < 0))
        blocks += np.array_split(members, min(len(members), max(round(_BLOCKS * len(members) / alike), 2)))
    return blocks


def _weather(mean: Floats) -> Floats:
    """The covariance of averages over a unit AR(1) series, without forming the matrix of all flights."""
    earlier = signal.lfilter([1.0], [1.0, -_WEATHER_MEMORY], mean) @ mean.T
    covariance: Floats = earlier + earlier.T - mean @ mean.T
    return covariance
