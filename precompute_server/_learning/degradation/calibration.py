"""Correct the model by how well it predicts the training units, each left out in turn, through the code that flies.

No form is exactly right. What all units share of its error biases every prediction, and the rest widens it; the
likelihood sees neither well. So three numbers are searched for: a bend of the path between start and life, and
factors on the wander and on the reading noise.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from edge_agent._table.records import Floats, Table
from precompute_server._learning.degradation.likelihood import FormFit
from precompute_server._learning.degradation.paths import DegradationPath
from precompute_server._learning.degradation.scaling import Scaling
from precompute_server._learning.degradation.tables import draw_table, draw_units, follow
from precompute_server._learning.population import NewUnits, Posterior

_SHARES_OF_LIFE = (0.3, 0.5, 0.7)
_MOST_UNITS = 20
_MOST_READINGS = 40
_DRAWS = 512
_WANDER_STEP = 1.5
_NOISE_STEP = 2.0
_BEND_STEP = 0.25  # Moves the damage at mid-life by this much of the wander: half of its deviation there.
_LARGEST_BEND_STEP = 0.3
_NEGLIGIBLE_NOISE = 0.003  # In damage. Matching adds about this much to every reading.
_MOST_STEPS = 4
_DOUBT = 0.05  # The cost of a squared step, in units' worth of log loss, so that a few units move the fit little.


class Calibration(NamedTuple):
    bend: float = 0.0
    wander_factor: float = 1.0
    noise_factor: float = 1.0

    def table(self, scaling: Scaling, form_fit: FormFit, units: NewUnits) -> Table:
        noise, wander = form_fit.noise * self.noise_factor, form_fit.wander * self.wander_factor
        return draw_table(scaling, form_fit.shape.bent(self.bend), units, noise, wander)


class _Trial(NamedTuple):
    path: DegradationPath
    life: float
    others: NewUnits
    """New units, drawn from the population without this one."""


def calibrate(scaling: Scaling, paths: list[DegradationPath], form_fit: FormFit, posterior: Posterior) -> Calibration:
    """No correction, if no unit was seen to reach the threshold."""
    if not (lives := _spread_of_lives(scaling, paths)):
        return Calibration()
    trials = [
        _Trial(paths[index].until(life).thinned(_MOST_READINGS), life, draw_units(draws, _DRAWS, weights))
        for (life, index), (draws, weights) in zip(lives, posterior.without([[i] for _, i in lives]), strict=True)
    ]
    bend_step = _bend_step(form_fit)

    def at(bend: int, wander: int, noise: int) -> Calibration:
        return Calibration(bend * bend_step, _WANDER_STEP**wander, _NOISE_STEP**noise)

    @cache
    def costs(*steps: int) -> Floats:
        losses = np.sum([_losses(scaling, at(*steps).table(scaling, form_fit, t.others), t) for t in trials], axis=0)
        penalised: Floats = len(trials) * np.log(losses + 1e-12) + _DOUBT * sum(step**2 for step in steps)
        return penalised

    # The bend answers for the median alone, so that one odd unit in a tail cannot bias the rest.
    bend = _descend(lambda steps: costs(steps, 0, 0)[1])
    wander = _descend(lambda steps: costs(bend, steps, 0)[0])
    if form_fit.noise * _NOISE_STEP < _NEGLIGIBLE_NOISE:
        return at(bend, wander, 0)
    # Noise may only rise: every reading bears on its estimate, and a few lucky lives are no reason to lower it.
    return at(bend, wander, _descend(lambda steps: costs(bend, wander, max(steps, 0)).mean()))


def _spread_of_lives(scaling: Scaling, paths: list[DegradationPath]) -> list[tuple[float, int]]:
    """The life and the index of units that cover the range of observed lives evenly."""
    ranked = sorted(
        (life, index)
        for index, path in enumerate(paths)
        if (life := path.crossing(scaling.threshold, scaling.rising)) is not None and life > path.times[0]
    )
    count = min(len(ranked), _MOST_UNITS)
    return [ranked[int((n + 0.5) * len(ranked) / count)] for n in range(count)]


def _bend_step(form_fit: FormFit) -> float:
    typical = form_fit.modes.mean(axis=0)
    before, after = (form_fit.shape.bent(bend).damage(typical, np.exp(-typical[:1]) / 2).item() for bend in (0, 0.1))
    return min(_BEND_STEP * form_fit.wander * 0.1 / max(abs(after - before), 1e-12), _LARGEST_BEND_STEP)


def _descend(cost: Callable[[int], float]) -> int:
    for direction in (-1, 1):
        best = 0
        while abs(best) < _MOST_STEPS and cost(best + direction) < cost(best):
            best += direction
        if best:
            return best
    return 0


def _losses(scaling: Scaling, table: Table, trial: _Trial) -> Floats:
    """The pinball losses of the interval and of the median, in life left. Honest percentiles score best."""
    stops = scaling.origin + np.array(_SHARES_OF_LIFE) * (trial.life - scaling.origin)
    lives = np.array([life for life, _ in follow(table, trial.path, stops.tolist())])
    misses, levels = (trial.life - lives) / (trial.life - stops)[:, None], np.array([0.05, 0.5, 0.95])
    low, median, high = np.maximum(levels * misses, (levels - 1) * misses).sum(axis=0)
    return np.array([low + high, median])
