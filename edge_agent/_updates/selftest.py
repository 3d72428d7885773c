"""Run a table before it flies."""

import numpy as np

from edge_agent._detectors.registry import installed, table_settings
from edge_agent._diagnosis.model import table_model
from edge_agent._prognostics.wear import WearState
from edge_agent._table.file import from_bytes
from edge_agent._table.records import Table
from firmware_bridge._errors import InputError

_TRIAL_HOURS = 1.0
_ROUNDING = 1e-6


def proven_table(data: bytes, motor_count: int, origin: str) -> Table:
    """Validate the file, then fly a new vehicle on it for an hour at the expected stress. Raises InputError."""
    try:
        table = from_bytes(data, origin)
        for detector in installed().detectors:
            table_settings(detector, table)
        table_model(table)
        with np.errstate(all="ignore"):
            problem = _trial(WearState(table, motor_count))
    except InputError:
        raise
    except Exception as error:  # Whatever breaks here would otherwise break in flight.
        problem = f"the engine stopped with {type(error).__name__}"
    if problem:
        raise InputError(f"{origin}: fails its self-test ({problem}); correct the model and build it again")
    return table


def _trial(wear: WearState) -> str | None:
    new = wear.prognosis()
    rates = wear.advance(_TRIAL_HOURS, {})
    used = wear.prognosis()
    if not (np.isfinite(rates).all() and (rates >= 0).all()):
        return "a wear rate is negative or not finite"
    for prognosis in (new, used):
        for name, estimate in {**prognosis.parts, **prognosis.functions, "the system": prognosis.system}.items():
            low, median, high = estimate.life_hours
            if not (-_ROUNDING <= estimate.reliability <= 1 + _ROUNDING and 0 <= low <= median <= high < np.inf):
                return f"the reliability or life of {name} is out of range"
    if new.system.reliability < 0.5:
        return "a new vehicle has more likely failed than not"
    return None
