"""Decide whether a learnt table is better, from how it predicted vehicles that it had not seen."""

from typing import Any

import numpy as np
from scipy import stats

from edge_agent._table.records import Floats
from precompute_server._learning.fleet.explanations import FEW_VEHICLES

_CONFIDENCE = 0.95  # One-sided.
_TIE = 0.1  # In nats. A vehicle that both tables predict this much alike, such as a new one, has no vote.


def compare(scores: Floats, vehicles: list[str]) -> dict[str, Any]:
    """From log-likelihoods at [new or incumbent, life], and the vehicle of each life.

    A vehicle's parts err together, so each vehicle is one sample: the mean over its parts.
    """
    _, vehicle_of, parts = np.unique(vehicles, return_inverse=True, return_counts=True)
    totals = np.array([np.bincount(vehicle_of, row) for row in scores])
    voting = abs(totals[0] - totals[1]) > _TIE
    counts, names = {"parts": int(parts[voting].sum()), "vehicles": int(voting.sum())}, ("new", "incumbent", "gain")
    if voting.sum() < 2:
        return counts | dict.fromkeys((*names, "gain_error"))
    new, incumbent = totals[:, voting] / parts[voting]
    means = {name: row.mean() for name, row in zip(names, (new, incumbent, new - incumbent), strict=True)}
    figures = means | {"gain_error": stats.sem(new - incumbent)}
    return counts | {name: round(float(figure), 4) for name, figure in figures.items()}


def objection(validation: dict[str, Any], needed: bool) -> str:
    """Why the table is not better, or nothing. It is not `needed` if it only confirms the table in use."""
    count = validation["vehicles"]
    if count <= FEW_VEHICLES:
        return (
            f"it takes {FEW_VEHICLES + 1} vehicles with enough wear to check a table on ones that it has not seen,"
            " since the parts of one vehicle age alike"
        )
    if not needed:
        return "the fleet shows nothing that is clearly wrong with the table in use"
    if validation["gain"] <= stats.t.ppf(_CONFIDENCE, count - 1) * validation["gain_error"]:
        return f"over {count} vehicles left out in turn, it predicts no better than the table in use, beyond chance"
    return ""
