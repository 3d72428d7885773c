"""What a part's life owes to the part itself: its threshold and its scatter, as a distribution rather than draws.

A strength is the log of the exposure at which the part fails, over that of a typical part of its population.
"""

import functools
import math
from itertools import count, islice

import numpy as np
from numpy.typing import NDArray

from edge_agent._prognostics import forms
from edge_agent._prognostics.bank import TrajectoryBank
from edge_agent._table.records import Floats

_MOST_BLUR = 0.05
_WEAKEST = 1e-18
_NORMAL_SCORES = np.linspace(-9, 30, 1561)
_NORMAL_LOG_TAIL = np.log([math.erfc(score / math.sqrt(2)) / 2 for score in _NORMAL_SCORES])


class Strength:
    """Of one row."""

    def __init__(self, bank: TrajectoryBank, row: int) -> None:
        mechanism = bank.rows[row].mechanism
        limit = functools.partial(forms.exposure_at, mechanism.form, bank.sign[row])
        start, exponent, wander = bank.start[row], bank.exponent[row], bank.wander_at_failure[row]
        usual_start, usual_exponent, usual_wander = map(_middle, (start, exponent, wander))
        level = _middle(mechanism.failed.draws)
        floor = 1e-3 * limit(usual_start, usual_exponent, level) + 1e-200
        self.measured = row in bank.measured
        if self.measured:  # Its scatter is no longer unknown, nor apart from its population's pace.
            self.log_life = np.log(np.maximum(limit(start, exponent, level - wander), floor))
            """By draw. The log of exposure, less this, is the strength that it takes to be working."""
            self._sd = 0.0
        else:
            self.log_life = np.log(np.maximum(limit(usual_start, exponent, level), floor)) + bank.scatter[row]
            by_start = np.log(np.maximum(limit(mechanism.start, usual_exponent, level), floor))
            self._sd = math.sqrt(by_start.var() + mechanism.scatter.var())

        usual = np.maximum(limit(usual_start, usual_exponent, level - usual_wander), floor)
        levels = np.linspace(*mechanism.failed.span, len(mechanism.failed.cdf)) - usual_wander
        weakest_first = slice(None, None, int(bank.sign[row, 0]))
        limits = limit(usual_start, usual_exponent, (levels[1:] + levels[:-1]) / 2)[weakest_first]
        self._cells = np.log(np.maximum(limits / usual, _WEAKEST))
        self._masses = np.diff(mechanism.failed.cdf)[weakest_first]
        self._curves: dict[float, tuple[Floats, Floats]] = {}

        # The degraded limit as a share of the failed one, as a line in strength and what each draw adds to it.
        degraded, failed = bank.limit[:, row]
        sound = failed > floor
        shares, own = degraded / np.maximum(failed, floor), np.log(np.maximum(failed, floor)) - self.log_life
        self.share_slope = slope(own, shares, sound)
        self.shares = np.where(sound, shares - self.share_slope * own, _middle(shares))
        self.luck = _luck(row, len(start))

    def curve(self, blur: float) -> tuple[Floats, Floats]:
        """Strengths, and the log of the chance of exceeding each. `blur` is the least spread that a grid resolves."""
        sd = max(self._sd, 2.0 ** math.ceil(math.log2(min(max(blur, 1e-9), _MOST_BLUR))))
        if sd not in self._curves:
            widths = np.hypot(sd, 0.6 * np.minimum(np.gradient(self._cells), 0.2))
            at = self._cells + sd * np.linspace(-6, 8, len(widths))
            tails = (np.interp((x - self._cells) / widths, _NORMAL_SCORES, _NORMAL_LOG_TAIL) for x in at)
            self._curves[sd] = at, np.log([np.exp(tail) @ self._masses for tail in tails])
        return self._curves[sd]


def _luck(row: int, draws: int) -> Floats:
    """By rank of pace, stratified exponential draws that are spread evenly against it and against other rows'."""
    primes = (n for n in count(2) if all(n % d for d in range(2, math.isqrt(n) + 1)))
    turns = np.arange(1, draws + 1) * math.sqrt(next(islice(primes, row, None))) % 1
    return -np.log1p(-(np.argsort(np.argsort(turns)) + 0.5) / draws)


def _middle(values: Floats) -> Floats:
    return np.sort(values)[[len(values) // 2]]


def slope(x: Floats, y: Floats, counted: NDArray[np.bool_]) -> float:
    """By least squares over the counted points; zero if they do not spread."""
    x = x[counted]
    x = x - x.sum() / max(len(x), 1)
    return float(x @ y[counted] / (x @ x + 1e-9))
