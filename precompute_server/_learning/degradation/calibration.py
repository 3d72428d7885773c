"""Correct the model by how well it predicts the training units, each left out in turn.

No form is exactly right. What all units share of its error biases every prediction, and the rest widens it; the
likelihood sees neither well. So three numbers are searched for: a bend of the path between start and life, and
factors on the wander and on the reading noise.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from edge_agent._table.records import Floats
from precompute_server._learning.degradation.paths import DegradationPath
from precompute_server._learning.degradation.prediction import LEVELS, LifeModel
from precompute_server._learning.degradation.scaling import Scaling
from precompute_server._learning.degradation.tables import draw_units
from precompute_server._learning.population import Posterior
from precompute_server._learning.sampler import Student

_SHARES_OF_LIFE = (0.3, 0.5, 0.7)
_MOST_UNITS = 20
_MOST_READINGS = 40
_DRAWS = 512
_WANDER_STEP = 1.5
_NOISE_STEP = 2.0
_BEND_STEP = 0.25  # Moves the damage at mid-life by this much of the wander: half of its deviation there.
_LARGEST_BEND_STEP = 0.3
_NEGLIGIBLE_NOISE = 0.003  # In damage. About this much is added to every reading.
_MOST_STEPS = 4
_DOUBT = 0.05  # The cost of a squared step, in units' worth of log loss, so that a few units move the fit little.


class Calibration(NamedTuple):
    bend: float = 0.0
    wander_factor: float = 1.0
    noise_factor: float = 1.0

    def applied(self, model: LifeModel) -> LifeModel:
        noise, wander = model.noise * self.noise_factor, model.wander * self.wander_factor
        return replace(model, shape=model.shape.bent(self.bend), noise=noise, wander=wander)


class _Trial(NamedTuple):
    path: DegradationPath
    life: float
    others: Student
    """A new unit of the population without this one."""
    guesses: dict[float, Student | None]
    """Its latest posterior at each share of life."""


def calibrate(model: LifeModel, paths: list[DegradationPath], posterior: Posterior) -> Calibration:
    """No correction, if no unit was seen to reach the threshold."""
    if not (lives := _spread_of_lives(model.scaling, paths)):
        return Calibration()
    trials = [
        _Trial(
            paths[index].until(life).thinned(_MOST_READINGS),
            life,
            Student.fitted(draw_units(draws, 4 * _DRAWS, weights).parameters, len(paths)),
            {},
        )
        for (life, index), (draws, weights) in zip(lives, posterior.without([[i] for _, i in lives]), strict=True)
    ]
    bend_step = _bend_step(model)

    def at(bend: float, wander: float, noise: float) -> Calibration:
        return Calibration(bend * bend_step, _WANDER_STEP**wander, _NOISE_STEP**noise)

    @cache
    def costs(*steps: float) -> Floats:
        losses = np.sum([_losses(at(*steps).applied(model), trial) for trial in trials], axis=0)
        penalised: Floats = len(trials) * np.log(losses + 1e-12) + _DOUBT * sum(step**2 for step in steps)
        return penalised

    # The bend answers for the median alone, so that one odd unit in a tail cannot bias the rest.
    bend = _descend(lambda steps: costs(steps, 0, 0)[1])
    wander = _descend(lambda steps: costs(bend, steps, 0)[0])
    if model.noise * _NOISE_STEP < _NEGLIGIBLE_NOISE:
        return at(bend, wander, 0)
    # Noise may only rise: every reading bears on its estimate, and a few lucky lives are no reason to lower it.
    return at(bend, wander, _descend(lambda steps: costs(bend, wander, abs(steps)).mean(), (1,)))


def _spread_of_lives(scaling: Scaling, paths: list[DegradationPath]) -> list[tuple[float, int]]:
    """The life and the index of units that cover the range of observed lives evenly."""
    ranked = sorted(
        (life, index)
        for index, path in enumerate(paths)
        if (life := path.crossing(scaling.threshold, scaling.rising)) is not None and life > path.times[0]
    )
    count = min(len(ranked), _MOST_UNITS)
    return [ranked[int((n + 0.5) * len(ranked) / count)] for n in range(count)]


def _bend_step(model: LifeModel) -> float:
    typical = model.new_unit.centre
    before, after = (model.shape.bent(bend).damage(typical, np.exp(-typical[:1]) / 2).item() for bend in (0, 0.1))
    return min(_BEND_STEP * model.wander * 0.1 / max(abs(after - before), 1e-12), _LARGEST_BEND_STEP)


def _descend(cost: Callable[[int], float], directions: tuple[int, ...] = (-1, 1)) -> float:
    """Step downhill, then interpolate by a parabola, so that a near tie between two steps decides nothing."""
    best = 0
    for direction in directions:
        while best * direction >= 0 and cost(best + direction) < cost(best):
            best += direction
            if abs(best) == _MOST_STEPS:
                return best
    before, after = cost(best - 1) - cost(best), cost(best + 1) - cost(best)
    return float(best + (before - after) / (2 * (before + after) or 1))


def _losses(model: LifeModel, trial: _Trial) -> Floats:
    """The pinball losses of the interval and of the median, in life left. Honest percentiles score best."""
    model, origin, misses = replace(model, new_unit=trial.others), model.scaling.origin, []
    for share in _SHARES_OF_LIFE:
        stop = origin + share * (trial.life - origin)
        life, _, trial.guesses[share] = model.predict(trial.path.until(stop), _DRAWS, trial.guesses.get(share))
        misses.append((trial.life - life) / (trial.life - stop))
    low, median, high = np.maximum(LEVELS * misses, (LEVELS - 1) * misses).sum(axis=0)
    return np.array([low + high, median])
