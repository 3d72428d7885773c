"""Conjugate posteriors from the counts of many vehicles, none of which can swing the fleet by itself."""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

from edge_agent._table.records import Floats

_ODDEST = 2.0  # A vehicle may have this many times the others' rate, and bad luck on top, before it is cut down.
_BAD_LUCK = 0.995


class Estimate(NamedTuple):
    """A Gamma distribution of a rate, or a Beta distribution of a share. Its prior is `worth` so much exposure."""

    prior: float
    worth: float
    events: float
    exposure: float
    is_share: bool

    @property
    def mean(self) -> float:
        return (self.prior * self.worth + self.events) / (self.worth + self.exposure)

    def quantile(self, level: float) -> float:
        shape, total = self.prior * self.worth + self.events, self.worth + self.exposure
        if not self.is_share:
            return float(special.gammaincinv(shape, level) / total)
        return float(special.betaincinv(shape, total - shape, level)) if 0 < shape < total else self.mean


def pooled(prior: float, worth: float, counts: Floats, exposures: Floats, is_share: bool = False) -> Estimate:
    """From each vehicle's count and exposure.

    No vehicle weighs more than the second most experienced, and none has more events than the others make credible.
    """
    limit = np.sort(np.append(exposures, [0.0, 0.0]))[-2]
    weights = np.divide(np.minimum(exposures, limit), exposures, out=np.zeros(len(counts)), where=exposures > 0)
    counts, exposures = (np.minimum(counts, exposures) if is_share else counts) * weights, exposures * weights
    if (counts > 1).any():
        others = (prior * worth + counts.sum() - counts) / (worth + exposures.sum() - exposures)
        counts = np.minimum(counts, np.maximum(stats.poisson.ppf(_BAD_LUCK, _ODDEST * others * exposures + 1e-12), 1))
    return Estimate(prior, worth, float(counts.sum()), float(exposures.sum()), is_share)
