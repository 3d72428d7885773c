"""The three degradation laws in terms of cumulative exposure u, and their inverses.

    power         u = ∫ A^(1/m) dt     C = C0 (1 ± u^m)
    exponential   u = ∫ A dt           C = C0 exp(±u)
    logarithmic   u = ∫ A dt           C = C0 (1 ± ln(u + 1))

At constant stress these are the thesis's equations 3-8 to 3-10. `sign` is 1 if C rises and -1 if it falls.
"""

import numpy as np

from edge_agent._table.records import Floats, Form

_MAX_LOG = 200.0  # Far beyond any threshold, and far from overflow.


def condition(form: Form, sign: float | Floats, start: Floats, exponent: Floats, exposure: Floats) -> Floats:
    if form == "exponential":
        return start * np.exp(sign * np.minimum(exposure, _MAX_LOG))
    return start * (1 + sign * (exposure**exponent if form == "power" else np.log1p(exposure)))


def exposure_at(form: Form, sign: float | Floats, start: Floats, exponent: Floats, level: Floats) -> Floats:
    """The exposure that brings the parameter to a level: zero if it starts beyond it."""
    if form == "exponential":
        return np.maximum(sign * np.log(np.maximum(level / start, 1e-300)), 0)
    damage = np.maximum(sign * (level / start - 1), 0)
    reached: Floats = damage ** (1 / exponent) if form == "power" else np.expm1(np.minimum(damage, _MAX_LOG))
    return reached
