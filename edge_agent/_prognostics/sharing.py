"""Infer a factor that nobody measures from the mechanisms that are measured, and pass it on (the thesis's Table 4-2).

Each measured mechanism sends one Gaussian message about the factor's normal score, and every other mechanism receives
the sum. The cost is linear in their number, and no mechanism is computed together with another.
"""

import functools
from collections import defaultdict
from statistics import NormalDist

import numpy as np

from edge_agent._prognostics.bank import TrajectoryBank
from edge_agent._table.records import Floats

_CHANCE_CORRELATIONS = 3.0  # In standard errors. Below this the factor was measured after all, or matters little.
_NOTICEABLE = 0.1


@functools.cache
def normal_scores(count: int) -> Floats:
    return np.array([NormalDist().inv_cdf((rank + 0.5) / count) for rank in range(count)])


def share(
    bank: TrajectoryBank, exposure: Floats, weights: dict[int, Floats]
) -> tuple[dict[int, Floats], dict[str, float]]:
    """From the weights of the measured rows' trajectories: further log-weights by row, and each factor's value."""
    extra: dict[int, Floats] = defaultdict(lambda: np.zeros(bank.table.draw_count))
    inferred = {}
    for factor in bank.table.factors:
        score = normal_scores(len(factor.draws))[np.argsort(np.argsort(factor.draws))]
        rows = [n for n, row in enumerate(bank.rows) if any(term.factor == factor.name for term in row.mechanism.terms)]
        # The parts on different arms share their population's unknown speed, so together they count as one witness.
        witnesses: dict[int, list[Floats]] = defaultdict(list)
        for row in weights.keys() & rows:
            witnesses[id(bank.rows[row].mechanism)].append(_message(score, exposure[row], weights[row]))
        messages = {mechanism: np.mean(parts, axis=0) for mechanism, parts in witnesses.items()}
        total = sum(messages.values(), np.zeros(2))
        if np.abs(total).max() < _NOTICEABLE:
            continue
        inferred[factor.name] = float(np.interp(total[1] / (1 + total[0]), np.sort(score), np.sort(factor.draws)))
        for row in rows:
            precision, pull = total - (messages[id(bank.rows[row].mechanism)] if row in weights else 0)
            extra[row] += pull * score - precision * score**2 / 2
    return dict(extra), inferred


def _message(score: Floats, exposure: Floats, weights: Floats) -> Floats:
    """The precision, and the precision times the mean, of what these weights say about the score."""
    speed = np.log(np.maximum(exposure, exposure.max() * 1e-6 + 1e-300))
    speed -= speed.mean()
    variance, slope = float(speed.var()), float(speed @ score / (score @ score))
    mean = float(weights @ speed)
    narrowed = float(weights @ (speed - mean) ** 2)
    if slope**2 <= variance * _CHANCE_CORRELATIONS**2 / len(score):
        return np.zeros(2)
    # What the measurements say about the log speed, then blurred by all that moves it besides this factor.
    narrowed = min(max(narrowed, 1e-6 * variance), variance)
    precision = 1 / narrowed - 1 / variance
    blur = 1 + precision * max(variance - slope**2, 0)
    return np.array([slope**2 * precision / blur, slope * mean / narrowed / blur])
