"""How well each speed explains each life, for one mechanism.

A speed is the log of how much faster a part ages than the table's median trajectory would under the same stress.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from edge_agent._prognostics import forms
from edge_agent._table.records import Factor, Floats, Mechanism
from precompute_server._learning.fleet.lives import Life
from precompute_server._learning.fleet.measurements import MeasurementBlocks, summarise

SPEED_STEP = 0.025
SPEEDS: Floats = np.arange(-140.0, 201.0) * SPEED_STEP  # From 33 times slower to 150 times faster.
OFFSET = "sensor offset"
_THRESHOLD_BLUR = 0.03  # In log life. It covers a failure that is recorded late, and the step between speeds.
_RECENT_SHARE = 0.1
_STRESS_SAMPLES = 200
_TINY = 1e-100


class SpeedTable(NamedTuple):
    """[value of the effect, life, speed]. Each life's chances are divided by exp(`scale`)."""

    survived: Floats
    """The chance of the measurements, and of lasting this long."""
    broke: Floats
    """The chance of the measurements, and per hour of failing by this mechanism just then."""
    scale: Floats
    arrived: Floats
    """[life that came with hours on it, speed]: the chance of lasting that long. Otherwise we would not have it."""


class NominalWear:
    """One mechanism's median trajectory through the stress of some lives."""

    def __init__(
        self,
        mechanism: Mechanism,
        factors: dict[str, Factor],
        lives: list[Life],
        readings: list[MeasurementBlocks | None] | None = None,
    ) -> None:
        self.mechanism, self.factors, self.lives = mechanism, factors, lives
        self.vehicles, self.vehicle_of = np.unique([life.vehicle for life in lives], return_inverse=True)
        self.exponent = float(np.median(mechanism.exponent))
        self._start = np.median(mechanism.start, keepdims=True)
        self._sign = 1.0 if mechanism.rising else -1.0
        self.hours = np.concatenate([life.hours for life in lives])
        self._cuts = np.cumsum([len(life.hours) for life in lives])[:-1]
        self._clocks = [np.cumsum(life.hours) for life in lives]
        self.limit = float(self._limit(np.array([self.exponent]))[0])
        self._rates = self._median_rates()
        self.used = np.array([part.sum() for part in np.split(self._rates * self.hours, self._cuts)]) / self.limit
        """The share of a median life that each has used."""
        self.life_hours = np.array([clock[-1] for clock in self._clocks]) / self.used
        self.readings = readings or [
            summarise(life, mechanism, h) for life, h in zip(lives, self.life_hours, strict=True)
        ]
        self._tabulate_failure()

    def stress(self, name: str) -> Floats:
        """[mean or spread, segment] over all lives."""
        return np.hstack([life.stress.get(name, np.full((2, len(life.hours)), np.nan)) for life in self.lives])

    def centre_and_spread(self, name: str) -> tuple[float, float]:
        values = np.clip(self.stress(name)[0], *self.factors[name].limits)
        known = np.isfinite(values)
        centre = float(np.average(values[known], weights=self.hours[known]))
        return centre, float(np.sqrt(np.average((values[known] - centre) ** 2, weights=self.hours[known])))

    def draw_speeds(self) -> Floats:
        """The speed of each of the table's draws, with its guess at whatever the fleet does not measure."""
        mechanism, clock = self.mechanism, np.cumsum(self.hours)
        picks = np.searchsorted(clock, (np.arange(_STRESS_SAMPLES) + 0.5) / _STRESS_SAMPLES * clock[-1])
        rates = np.exp(mechanism.log_rate / mechanism.exponent)
        for term in mechanism.terms:
            factor = self.factors[term.factor]
            points = _two_points(self.stress(term.factor)[:, picks, None], factor, factor.draws)
            rates = rates * term.curve.gain(term.scale / mechanism.exponent, points - term.onset).mean(axis=0)
        pace = np.maximum(np.atleast_2d(rates).mean(axis=0), _TINY) / self._limit(mechanism.exponent)
        speeds: Floats = np.log(pace * self.limit / self._rates[picks].mean())
        return np.clip(speeds, SPEEDS[0], SPEEDS[-1])

    def condition(self, exposure: Floats) -> Floats:
        level = forms.condition(self.mechanism.form, self._sign, self._start, np.array(self.exponent), exposure)
        return np.clip(level, -1e30, 1e30)

    def exposure_at(self, life: int, hours: Floats) -> Floats:
        worn = np.cumsum(np.split(self._rates * self.hours, self._cuts)[life])
        return np.asarray(np.interp(hours, self._clocks[life], worn))

    def speed_table(self, effect: str = "", values: Floats | None = None) -> SpeedTable:
        """`effect` is nothing, OFFSET, or a factor whose `values` are changes of speed per standard deviation."""
        values = np.zeros(1) if values is None else values
        steps = (self._rates * self.hours)[None]
        if effect not in ("", OFFSET):
            centre, spread = self.centre_and_spread(effect)
            levels = np.clip(self.stress(effect)[0], *self.factors[effect].limits)
            steps = steps * np.exp(np.clip(np.outer(values, np.nan_to_num((levels - centre) / spread)), -20, 20))
        offset = self.mechanism.inspection_offset + (values if effect == OFFSET else np.zeros(1))[:, None, None]
        shape = (len(values), len(self.lives), len(SPEEDS))
        survived, broke, scale, arrived = np.empty(shape), np.zeros(shape), np.zeros(shape[:2]), []
        for index, part in enumerate(np.split(steps, self._cuts, axis=1)):
            worn, clock, fit = np.cumsum(part, axis=1), self._clocks[index], np.ones(1)
            if readings := self.readings[index]:
                exposure = np.array([np.interp(readings.hours, clock, row) for row in worn])
                logs = readings.log_likelihood(self.condition(exposure[:, None] * np.exp(SPEEDS)[:, None]), offset)
                scale[:, index] = logs.max(axis=1)
                fit = np.exp(np.maximum(logs - scale[:, index, None], np.log(_TINY)))
            end = np.log(worn[:, -1:]) + SPEEDS
            survived[:, index] = fit * np.interp(end, self._log_limits, self._survival)
            if self.lives[index].failed:
                earlier = np.array([[np.interp(clock[-1] * (1 - _RECENT_SHARE), clock, row)] for row in worn])
                per_hour = (1 - earlier / worn[:, -1:]) / (_RECENT_SHARE * clock[-1])
                broke[:, index] = fit * np.interp(end, self._log_limits, self._density) * per_hour
            if clock[0] > 0:
                arrived.append(np.interp(np.log(worn[0, 0]) + SPEEDS, self._log_limits, self._survival))
        return SpeedTable(survived, broke, scale, np.reshape(arrived, (-1, len(SPEEDS))))

    def _limit(self, exponent: Floats) -> Floats:
        level = np.median(self.mechanism.failed.draws, keepdims=True)
        limit = forms.exposure_at(self.mechanism.form, self._sign, self._start, exponent, level)
        return np.maximum(limit, _TINY)

    def _median_rates(self) -> Floats:
        """Exposure per hour. The median is taken of whole lives, since a draw's coefficient offsets its terms."""
        mechanism = self.mechanism
        usual = mechanism.log_rate / mechanism.exponent - np.log(self._limit(mechanism.exponent))
        rates = np.ones(len(self.hours))
        for term in mechanism.terms:
            factor, scales = self.factors[term.factor], term.scale / mechanism.exponent
            middle, scale, onset = (np.asarray(np.median(draws)) for draws in (factor.draws, scales, term.onset))
            stress = self.stress(term.factor)
            gain = term.curve.gain(scale, _two_points(stress, factor, middle) - onset).mean(axis=0)
            at_middle = np.maximum(term.curve.gain(scales, middle - term.onset), _TINY)
            usual += np.log(at_middle) - np.log(max(float(term.curve.gain(scale, middle - onset)), _TINY))
            rates *= gain
        result: Floats = np.maximum(rates * np.exp(np.median(usual)), 1e-30) * self.limit
        return result

    def _tabulate_failure(self) -> None:
        mechanism = self.mechanism
        limits = forms.exposure_at(
            mechanism.form, self._sign, mechanism.start, np.array(self.exponent), mechanism.failed.draws
        )
        logs = np.quantile(np.log(np.maximum(limits, self.limit / 100)), (np.arange(128) + 0.5) / 128)
        blur = max(_THRESHOLD_BLUR, 0.2 * float(logs.std()))
        self._log_limits = np.linspace(logs[0] - 10 * blur, logs[-1] + 10 * blur, 300)
        gaps = (logs - self._log_limits[:, None]) / blur
        self._survival = special.ndtr(gaps).mean(axis=1)
        self._density = np.exp(-(gaps**2) / 2).mean(axis=1) / (blur * np.sqrt(2 * np.pi))


def _two_points(stress: Floats, factor: Factor, assumed: Floats) -> Floats:
    """Mean ± spread, as on board."""
    mean, spread = stress
    return np.where(np.isnan(mean), assumed, np.clip([mean - spread, mean + spread], *factor.limits))
