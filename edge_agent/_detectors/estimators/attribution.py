"""Weigh a fault on each motor against the innocent explanations of a measured change.

A fault moves the quantities in a known direction, by an unknown size. An innocent explanation moves some of them
freely. The fault wins only where the change stands clear of the noise and also has the fault's own pattern.
"""

from typing import NamedTuple

import numpy as np

from edge_agent._table.records import Floats

_TAILS = 8.0  # Degrees of freedom of the errors. Gusts are far from Gaussian.


class Faults(NamedTuple):
    patterns: Floats
    """[comparison or 1, motor, variant, quantity]: the change that a fault of size one makes."""
    chances: Floats
    """Of each variant."""
    blur: Floats
    """How far the real pattern may stray from that. It broadcasts against the patterns."""
    sizes: Floats
    """All equally likely."""


class Innocent(NamedTuple):
    chances: Floats
    """[comparison or 1, explanation]."""
    freedoms: Floats
    """[explanation, quantity]: the standard deviation of the change that each would make."""


def log_odds(change: Floats, variance: Floats, faults: Faults, innocent: Innocent) -> Floats:
    """[comparison, motor]: the log of the Bayes factor of a fault on that motor, over all innocent explanations."""
    sizes = faults.sizes[:, None]
    misses = change[:, None, None, None] - faults.patterns[..., None, :] * sizes
    spread = variance[:, None, None, None] + np.square(faults.blur[..., None, :] * sizes)
    guilty = _density(misses, spread).sum(axis=3) @ faults.chances / len(sizes)
    sound = _density(change[:, None], variance[:, None] + np.square(innocent.freedoms)) * innocent.chances
    odds: Floats = np.log(guilty / sound.sum(axis=1, keepdims=True))
    return odds


def fitted(change: Floats, variance: Floats, patterns: Floats) -> tuple[Floats, Floats]:
    """[comparison, motor]: for each motor's pattern on its own, the size that fits best and its standard deviation."""
    weighted = patterns / variance[:, None]
    precision = (weighted * patterns).sum(axis=2) + 1e-9
    return (weighted * change[:, None]).sum(axis=2) / precision, precision**-0.5


def _density(misses: Floats, variance: Floats) -> Floats:
    logs = (_TAILS + 1) * np.log1p(misses**2 / (_TAILS * variance)) + np.log(variance)
    density: Floats = np.exp(np.clip(-0.5 * logs.sum(axis=-1), -300, 300))
    return density
