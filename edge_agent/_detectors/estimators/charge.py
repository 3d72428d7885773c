"""A lithium-polymer cell's state of charge, from its voltage at rest."""

import numpy as np

# Assumed: the usual curve of such cells, from empty to full in tenths.
_CURVE_V = (3.27, 3.68, 3.73, 3.77, 3.80, 3.84, 3.87, 3.95, 4.02, 4.11, 4.20)
_TENTHS = np.linspace(0, 1, len(_CURVE_V))
_HIGHEST_V = 4.25  # Above this it is another chemistry, or the cells were miscounted.


def charge_at(cell_v: float, error_v: float) -> tuple[float, float] | None:
    """From 0 to 1, with its error, which is largest where the curve is flat. None off the curve."""
    if not _CURVE_V[0] < cell_v < _HIGHEST_V:
        return None
    low, charge, high = np.interp([cell_v - error_v, cell_v, cell_v + error_v], _CURVE_V, _TENTHS).tolist()
    return charge, max(high - charge, charge - low, error_v)
