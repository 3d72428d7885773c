"""One part's measurements of one mechanism, averaged in blocks, with the errors that matching assumes on board."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, signal, special

from edge_agent._prognostics.matching import _STEP_CHANCE, _STEP_SD, _UNKNOWN_ZERO, _WEATHER_MEMORY, span
from edge_agent._table.records import Floats, Mechanism
from precompute_server._learning.fleet.lives import Life

_BLOCKS = 10  # Wear is smooth, so ten points trace a life as well as a thousand.
_OUTLIER_SIGMAS = 4.0
_ABSURD_SPANS = 5.0  # An inspection this far from new is a slip of the pen, such as 85 for 0.85.
_STEP_REACH = 8  # The flights on each side from which a step is judged.
_STEP_PASSES = 4
_STEP_PLACES = 16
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
    steps: Floats
    """[account, block]: what one more step, too small to be cut, would take from the whitened misses. First, none."""
    log_chances: Floats
    """Of each account, less the cost of its freedom."""

    def log_likelihood(self, condition: Floats, offset: Floats) -> Floats:
        """Up to a constant that no table changes. The last axis of `condition` is the block."""
        expected = np.where(self.inspected, condition + offset, np.log(np.maximum(condition, 1e-6)))
        white = (self.values - expected) @ self.whitener.T
        chi_square = np.maximum(np.einsum("...i,...i", white, white)[..., None] - (white @ self.steps.T) ** 2, 0)
        logs = self.log_chances - (_DEGREES_OF_FREEDOM + len(self.hours)) / 2 * np.log1p(
            chi_square / _DEGREES_OF_FREEDOM
        )
        best = logs.max(axis=-1)
        return np.asarray(best + np.log(np.exp(logs - best[..., None]).sum(axis=-1)))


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
    life_hours = max(life_hours, hours.max() / 2, 1e-9)
    if indicators:
        wander = (mechanism.wander * width / start) ** 2 * hours / life_hours
        series = np.array([hours, values, noise, wander])[:, ~direct]
        epochs[~direct] = _cut_at_steps(series, epochs[~direct], mechanism.indicator_drift)

    blocks = _blocks(epochs)
    mean = np.zeros((len(blocks), len(hours)))
    for row, block in enumerate(blocks):
        if not direct[block[0]]:
            reach = _OUTLIER_SIGMAS * np.sqrt(noise[block] + mechanism.indicator_drift**2)
            values[block] = np.clip(values[block], *(np.median(values[block]) + np.array([-reach, reach])))
        mean[row, block] = 1 / noise[block] / (1 / noise[block]).sum()
    epoch, ages, own = epochs[[block[0] for block in blocks]], mean @ hours, mean**2 @ noise
    inspected = epoch < 0

    used = ages / life_hours
    seen = np.where(inspected, 1.0, 1 / start)
    covariance = np.diag(own) + (mechanism.wander * width) ** 2 * np.minimum.outer(used, used) * np.outer(seen, seen)
    covariance += mechanism.start.var() * np.outer(inspected, inspected)
    covariance += _UNKNOWN_ZERO * (np.equal.outer(epoch, epoch) & ~inspected)
    covariance += mechanism.indicator_drift**2 * _weather(mean * ~direct)
    whitener = np.linalg.inv(np.linalg.cholesky(covariance))
    accounts = _small_steps(whitener @ mean[:, ~direct])
    return MeasurementBlocks(len(hours), ages, mean @ values, inspected, own, whitener, *accounts)


def _small_steps(whitened: Floats) -> tuple[Floats, Floats]:
    """The accounts with no step or one. `whitened` is [block, reading]: how each indicator enters the misses."""
    count = whitened.shape[1]
    places = np.unique(np.linspace(1, count - 1, _STEP_PLACES if count else 0).round()).astype(int)
    shifts = (np.arange(count) >= places[:, None]) @ whitened.T * _STEP_SD
    widening = 1 + np.sum(shifts**2, axis=1)
    odds = np.append(1, _STEP_CHANCE * (count - 1) / max(len(places), 1) / np.sqrt(widening))
    return np.vstack([np.zeros(len(whitened)), shifts / np.sqrt(widening)[:, None]]), np.log(odds)


def _cut_at_steps(series: Floats, epochs: Floats, drift: float) -> Floats:
    """New epochs, which also begin wherever an indicator more likely stepped than not. Wear is gradual."""
    cuts = np.diff(epochs, prepend=epochs[0]) != 0
    for _ in range(_STEP_PASSES):
        odds = _step_odds(series, np.cumsum(cuts), drift)
        # A step also shows in its neighbours' windows, so they are judged again once it is cut.
        if not (found := (odds > 0) & (odds == ndimage.maximum_filter1d(odds, 2 * _STEP_REACH + 1))).any():
            break
        cuts |= found
    return np.cumsum(cuts, dtype=float)


def _step_odds(series: Floats, epochs: NDArray[np.intp], drift: float) -> Floats:
    """The log odds of a step just before each reading, against a smooth trend through the readings about it.

    `series` is [hours, log value, variance of the noise or variance of the wander so far, reading].
    """
    lags = np.arange(-_STEP_REACH, _STEP_REACH)
    wanted = np.arange(len(epochs))[:, None] + lags
    window = np.clip(wanted, 0, len(epochs) - 1)
    hours, values, noise, wander = series[:, window]
    present = (window == wanted) & (epochs[window] == epochs[:, None])
    time = (hours - series[0, :, None]) / np.maximum(np.ptp(hours, axis=1, keepdims=True), 1e-9)
    trend = time[:, :, None] * time[:, None]
    covariance = _UNKNOWN_ZERO + trend + trend**2 + np.minimum(wander[:, :, None], wander[:, None])
    covariance += drift**2 * _WEATHER_MEMORY ** abs(lags[:, None] - lags)
    covariance += np.where(present, noise, 1e9)[..., None] * np.eye(len(lags))
    step = np.linalg.solve(covariance, (lags >= 0)[None, :, None].astype(float))[..., 0]
    precision = step @ (lags >= 0) + _STEP_SD**-2
    pull = np.sum(step * (values - series[1, :, None]), axis=1)
    odds: Floats = special.logit(_STEP_CHANCE) + (pull**2 / precision - np.log(precision * _STEP_SD**2)) / 2
    return np.where(present[:, _STEP_REACH - 1], odds, -np.inf)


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
