"""Write drawn parameters as a table."""

import math

import numpy as np
from scipy.stats import qmc

from edge_agent._table.records import SYSTEM, Component, Floats, Mechanism, Node, Table, Threshold
from edge_agent._table.validate import CDF_POINTS
from precompute_server._learning.degradation.prediction import LifeModel
from precompute_server._learning.population import NewUnits, Populations, new_units, write_draws

PART, MECHANISM = "unit", "wear"
_DEGRADED_DAMAGE = 0.8  # Assumed: the file gives only the level of failure.


def draw_units(draws: Populations, count: int, weights: Floats | None = None) -> NewUnits:
    """At Sobol points, moved to the middles of their strata."""
    points = qmc.Sobol(1 + draws.mean.shape[1], rng=0).random(count)
    return new_units(draws, (np.floor(points * count) + 0.5) / count, weights)


def draw_table(model: LifeModel, units: NewUnits) -> Table:
    """The note "fit" says how the file's times and values map to the table's."""
    scaling, shape = model.scaling, model.shape
    hour, value_unit = _unit(scaling.typical_life), _unit(abs(scaling.travel))
    travel = abs(scaling.travel) / value_unit
    nominal = units.parameters.copy()
    nominal[:, 0] = 0  # Trajectories of the typical life, until `write_draws` gives them their speeds.
    start, exponent, rate = shape.laws(nominal)

    def level(damage: float) -> Threshold:
        at, margin = (shape.base + shape.sign * damage) * travel, 1e-9 * travel
        return Threshold(np.full(len(start), at), (at - margin, at + margin), np.linspace(0, 1, CDF_POINTS))

    mechanism = Mechanism(
        component=PART,
        name=MECHANISM,
        form=shape.form,
        rising=scaling.rising,
        log_rate=exponent * np.log(rate * hour / scaling.typical_life),
        exponent=exponent,
        terms=(),
        start=start * travel,
        scatter=np.zeros(len(start)),
        degraded=level(_DEGRADED_DAMAGE),
        failed=level(1),
        wander=model.wander / abs(shape.base + shape.sign - float(np.median(start))),
        inspection_offset=scaling.first_value / value_unit - shape.base * travel,
    )
    mechanism = write_draws(mechanism, units, nominal[:, 0], "fitted to measured wear")
    note = {
        "threshold": scaling.threshold,
        "time_origin": scaling.origin,
        "time_per_hour": hour,
        "value_unit": value_unit,
        "reading_sd": model.noise * abs(scaling.travel),
    }
    return Table("fit", (), (Component(PART),), (mechanism,), (Node(SYSTEM, (PART,)),), {"fit": note})


def _unit(size: float) -> float:
    """The file's own unit, unless its numbers are too large or too small for a `WearState`."""
    return 1.0 if 1e-6 <= size <= 1e6 else 10.0 ** round(math.log10(size))
