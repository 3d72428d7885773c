"""Write drawn parameters as a table, and follow one unit through the code that flies."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.stats import qmc

from edge_agent._prognostics.history import Measurement
from edge_agent._prognostics.wear import WearState
from edge_agent._table.records import SYSTEM, Component, Floats, Mechanism, Node, Table, Threshold
from edge_agent._table.validate import CDF_POINTS
from precompute_server._learning.degradation.likelihood import PathModel
from precompute_server._learning.degradation.paths import DegradationPath
from precompute_server._learning.degradation.scaling import Scaling
from precompute_server._learning.population import NewUnits, Populations, new_units, write_draws

PART, MECHANISM = "unit", "wear"
_MOST_READINGS = 400
_DEGRADED_DAMAGE = 0.8  # Assumed: the file gives only the level of failure.

Life = tuple[float, float, float]
"""The 5th, 50th and 95th percentiles of the time at which the threshold is reached, on the file's clock."""


def draw_units(draws: Populations, count: int, weights: Floats | None = None) -> NewUnits:
    """At Sobol points, moved to the middles of their strata."""
    points = qmc.Sobol(1 + draws.mean.shape[1], rng=0).random(count)
    return new_units(draws, (np.floor(points * count) + 0.5) / count, weights)


def draw_table(scaling: Scaling, shape: PathModel, units: NewUnits, noise: float, wander: float) -> Table:
    """`noise` and `wander` are in damage. The note "fit" says how the file's times and values map to the table's."""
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
        wander=wander / abs(shape.base + shape.sign - float(np.median(start))),
        inspection_offset=scaling.first_value / value_unit - shape.base * travel,
    )
    mechanism = write_draws(mechanism, units, nominal[:, 0], "fitted to measured courses")
    note = {
        "threshold": scaling.threshold,
        "time_origin": scaling.origin,
        "time_per_hour": hour,
        "value_unit": value_unit,
        "reading_sd": noise * abs(scaling.travel),
    }
    return Table("fit", (), (Component(PART),), (mechanism,), (Node(SYSTEM, (PART,)),), {"fit": note})


def follow(table: Table, path: DegradationPath, stops: Sequence[float]) -> Iterator[tuple[Life, bool]]:
    """At each of these rising times, the life by the readings so far, and whether any trajectory fits them."""
    note, wear = table.notes["fit"], WearState(table, 1)
    now, hour, unit = note["time_origin"], note["time_per_hour"], note["value_unit"]
    waiting = list(zip(*path.thinned(_MOST_READINGS), strict=True))[::-1]
    for stop in stops:
        while waiting and waiting[-1][0] <= stop:
            time, value = waiting.pop()
            if time > now:
                wear.advance((time - now) / hour, {})
                now = time
            wear.apply(Measurement(PART, MECHANISM, value / unit, note["reading_sd"] / unit))
        low, median, high = (float(now + left * hour) for left in wear.prognosis().system.life_hours)
        yield (low, median, high), not wear.posterior.unfitted


def predict_life(table: Table, path: DegradationPath) -> tuple[Life, bool]:
    """A unit that has reached the threshold gets the time at which it did."""
    crossing = path.crossing(table.notes["fit"]["threshold"], table.mechanisms[0].rising)
    return next(follow(table, path, [math.inf])) if crossing is None else ((crossing,) * 3, True)


def _unit(size: float) -> float:
    """The file's own unit, unless its numbers are too large or too small for a `WearState`."""
    return 1.0 if 1e-6 <= size <= 1e6 else 10.0 ** round(math.log10(size))
