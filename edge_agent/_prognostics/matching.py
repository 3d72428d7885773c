"""Weigh one mechanism's trajectories by how well each explains what a part has shown.

Each trajectory carries a Kalman filter over three things that it cannot know:

    wander   how far the true parameter has strayed from the trajectory: model error, a random walk over the part's life
    zero     the log of what the indicator read when the part was new
    weather  a slowly changing error that successive flights share, such as air density or the pack's temperature

The filters differ only in their means, so they run as one. Because of wander and weather, more measurements of the same
moment add almost nothing, and the interval cannot collapse.

Beside each trajectory runs a wild copy at up to 100,000 times its speed, with little prior weight. When the copies
win, nothing in the table fits; they then still give a life that rests on the data.
"""

import math
from statistics import median
from typing import Any, NamedTuple

import numpy as np

from edge_agent._prognostics import forms
from edge_agent._prognostics.bank import TrajectoryBank, shuffled
from edge_agent._table.records import Floats, Mechanism

WILD_PRIOR = 0.02
_WILD_SPEEDS = (1 / 30, 1e5)
_WEATHER_MEMORY = 0.85  # From one flight to the next.
_UNKNOWN_ZERO = 100.0  # A variance so large that the first reading says nothing about wear.
_OUTLIER_SIGMAS = 3.0
_LEAST_EFFECTIVE_DRAWS = 12
_WIDEST_GAP = 1.5  # In log-likelihood, between the best draw and the last of those.
_WANDER, _ZERO, _WEATHER = range(3)


class Belief(NamedTuple):
    """Over the trajectories and then their wild copies."""

    weights: Floats
    wander: Floats
    wander_sd: float


def wild_speeds(count: int) -> Floats:
    """The speed of each trajectory and then of each wild copy."""
    low, high = np.log(_WILD_SPEEDS)
    return np.concatenate([np.ones(count), np.exp(low + (high - low) * (shuffled(count, "wild") + 0.5) / count)])


def span(mechanism: Mechanism) -> float:
    """How far the parameter travels from new to failed."""
    return abs(float(median(mechanism.failed.draws.tolist()) - median(mechanism.start.tolist())))


def _normalised(logs: Floats) -> Floats:
    weights: Floats = np.exp(logs - logs.max())
    weights /= weights.sum()
    return weights


def _spread_out(logs: Floats) -> Floats:
    """Weights from a log-likelihood whose best few draws are brought together, if need be, so that each counts."""
    logs = logs - logs.max()
    best = np.argsort(logs)[-_LEAST_EFFECTIVE_DRAWS:]
    logs[best] *= min(_WIDEST_GAP / max(-logs[best[0]], 1e-9), 1)
    return _normalised(logs)


class Matcher:
    def __init__(self, bank: TrajectoryBank, row: int) -> None:
        self._bank, self._row, self._mechanism = bank, row, bank.rows[row].mechanism
        count = bank.table.draw_count
        self._speeds = wild_speeds(count)
        self._log_prior = np.log(np.repeat([1 - WILD_PRIOR, WILD_PRIOR], count))
        self.count = 0
        self.inspected = False
        self._log_likelihood: Floats = np.zeros(2 * count)
        self._means: Floats = np.zeros((3, 2 * count))
        self._covariance: Floats = np.diag([0.0, _UNKNOWN_ZERO, self._mechanism.indicator_drift**2])
        self._progress = 0.0

    def inspect(self, exposure: Floats, value: float, sd: float) -> None:
        """The parameter itself was measured."""
        condition = self._advance(exposure)
        miss = value - self._mechanism.inspection_offset - condition
        self._update(miss, np.array([1.0, 0.0, 0.0]), sd**2 + (0.002 * span(self._mechanism)) ** 2)
        self.inspected = True

    def indicate(self, exposure: Floats, value: float, sd: float) -> None:
        """Something proportional to the parameter was measured in flight."""
        condition = np.maximum(self._advance(exposure), 1e-6)
        fading = np.array([1.0, 1.0, _WEATHER_MEMORY])
        self._means *= fading[:, None]
        self._covariance *= np.outer(fading, fading)
        self._covariance[_WEATHER, _WEATHER] += self._mechanism.indicator_drift**2 * (1 - _WEATHER_MEMORY**2)
        typical = math.exp(self._weights() @ np.log(condition))
        variance = (sd / value) ** 2 + self._mechanism.indicator_noise**2 + 1e-6
        self._update(np.log(value / condition), np.array([1 / typical, 1.0, 1.0]), variance)

    def forget_zero(self) -> None:
        """Something else on the arm was replaced, so the indicator reads differently from now on."""
        self._covariance[_ZERO, _ZERO] += _UNKNOWN_ZERO

    def belief(self) -> Belief:
        """The data alone decide between the table and the wild copies. Within each, no few draws may take all."""
        shares = self._weights().reshape(2, -1).sum(axis=1)
        groups = zip(shares, self._log_likelihood.reshape(2, -1), strict=True)
        weights = np.concatenate([share * _spread_out(logs) for share, logs in groups])
        return Belief(weights, self._means[_WANDER], math.sqrt(max(self._covariance[_WANDER, _WANDER], 0)))

    def zero(self) -> float:
        """What the indicator most likely read when the part was new."""
        return math.exp(self.belief().weights @ self._means[_ZERO])

    def snapshot(self) -> list[Any]:
        arrays = (self._log_likelihood, self._means, self._covariance)
        return [self.count, self.inspected, self._progress, *(array.astype("<f8").tobytes() for array in arrays)]

    def restore(self, snapshot: list[Any]) -> "Matcher":
        self.count, self.inspected, self._progress, *blobs = snapshot
        likelihood, means, covariance = (np.frombuffer(blob, "<f8").copy() for blob in blobs)
        self._log_likelihood, self._means, self._covariance = likelihood, means.reshape(3, -1), covariance.reshape(3, 3)
        return self

    def _weights(self) -> Floats:
        return _normalised(self._log_prior + self._log_likelihood)

    def _advance(self, exposure: Floats) -> Floats:
        """Let model error grow with the share of life used since the last measurement. Gives each condition."""
        bank, row = self._bank, self._row
        exposure = np.tile(exposure, 2) * self._speeds
        used = np.minimum(exposure / np.maximum(np.tile(bank.limit[1, row], 2), 1e-300), 2)
        progress = max(float(self._weights() @ used), self._progress)
        self._covariance[_WANDER, _WANDER] += (self._mechanism.wander * span(self._mechanism)) ** 2 * (
            progress - self._progress
        )
        self._progress = progress
        start, exponent = np.tile(bank.start[row], 2), np.tile(bank.exponent[row], 2)
        return np.clip(forms.condition(self._mechanism.form, bank.sign[row], start, exponent, exposure), -1e30, 1e30)

    def _update(self, misses: Floats, seen: Floats, variance: float) -> None:
        surprises = misses - seen @ self._means
        total = float(seen @ self._covariance @ seen) + variance
        # A reading that no plausible trajectory comes near is more likely a bad reading, so it counts for less.
        weights = self._weights()
        nearest = np.abs(surprises[weights > 1e-4 * weights.max()]).min()
        total = max(total, (nearest / _OUTLIER_SIGMAS) ** 2)
        self._log_likelihood -= 0.5 * surprises**2 / total
        self._log_likelihood -= self._log_likelihood.max()
        gain = self._covariance @ seen / total
        self._means += np.outer(gain, surprises)
        self._covariance -= np.outer(gain, gain) * total
        self.count += 1
