"""Extend a table for one vehicle: to the stresses that it has met, and to the speeds at which its parts age."""

from dataclasses import replace

import numpy as np

from edge_agent._prognostics.bank import shuffled
from edge_agent._prognostics.matching import wild_speeds
from edge_agent._prognostics.sharing import normal_scores
from edge_agent._prognostics.signals import Segment
from edge_agent._prognostics.wear import WearState
from edge_agent._table.records import Factor, Mechanism, Table
from precompute_server._fleet.history import History
from precompute_server._model.cache import Cache
from precompute_server._model.curves import build_curve

_MARGIN = 0.1
_FURTHEST = 2.0  # In widths of the old range. Anything further is a broken sensor.
_NEW_DRAWS_SHARE = 1 / 8
_NEW_DRAWS_SPREAD = 0.4
_COLDEST_K = 50.0


def extend(table: Table, history: History) -> tuple[Table, list[str]]:
    """The table, and a sentence for each change. With no sentence, it is unchanged."""
    wear, sentences = history.wear(table), []
    factors = {factor.name: _widened(factor, wear, history) for factor in table.factors}
    changed = {factor.name for factor in table.factors if factors[factor.name] is not factor}
    for name in sorted(changed):
        sentences.append("{} now runs from {:.3g} to {:.3g}.".format(name, *factors[name].limits))
    mechanisms, cache = [], Cache()
    for mechanism in table.mechanisms:
        terms = tuple(
            replace(term, curve=build_curve(term.curve.shape, factors[term.factor], term.scale, term.onset, cache))
            if term.factor in changed
            else term
            for term in mechanism.terms
        )
        extended = replace(mechanism, terms=terms)
        if speeds := _unfitted_speeds(mechanism, wear):
            extended = _with_draws_at(extended, speeds)
            named = ", ".join(f"{speed:.3g}" for speed in np.exp(speeds))
            sentences.append(
                f"{mechanism.component}.{mechanism.name} now has trajectories at {named} times the usual speed."
            )
        mechanisms.append(extended)
    notes = {name: note for name, note in table.notes.items() if name != "accuracy"} | {"extension": sentences}
    return replace(
        table, factors=tuple(factors.values()), mechanisms=tuple(mechanisms), notes=notes, digest=""
    ), sentences


def _widened(factor: Factor, wear: WearState, history: History) -> Factor:
    gauges = [wear.bank.gauges[key] for key in wear.beyond_table if wear.bank.gauges[key].factor is factor]
    terms = [term for mechanism in wear.bank.table.mechanisms for term in mechanism.terms if term.factor == factor.name]
    if not gauges or not all(term.curve.shape for term in terms):
        return factor
    segments = [entry for entry in history.entries() if isinstance(entry, Segment)]
    values = [level.mean for segment in segments for gauge in gauges if (level := gauge.read(segment.levels))]
    low, high = factor.limits
    width = high - low
    floor = max([low - _FURTHEST * width, *(t.onset.max() + _COLDEST_K for t in terms if t.curve.shape == "arrhenius")])
    limits = (
        min(max(min(values) - _MARGIN * width, floor), low) if min(values) < low else low,
        min(max(values) + _MARGIN * width, high + _FURTHEST * width) if max(values) > high else high,
    )
    # The old range stays the expected one: covering a value does not make it healthy.
    return (
        factor if limits == factor.limits else replace(factor, limits=limits, expected=factor.expected or (low, high))
    )


def _unfitted_speeds(mechanism: Mechanism, wear: WearState) -> list[float]:
    """The log speed of each part of this kind that nothing in the table fits."""
    speeds = []
    for row in sorted(wear.posterior.unfitted):
        if wear.bank.rows[row].mechanism is mechanism:
            used = np.log(np.maximum(wear.exposure[row] / np.maximum(wear.bank.limit[1, row], 1e-300), 1e-300))
            matched = np.tile(used, 2) + np.log(wild_speeds(len(used)))
            speeds.append(float(wear.matchers[row].belief().weights @ matched - np.median(used)))
    return speeds


def _with_draws_at(mechanism: Mechanism, speeds: list[float]) -> Mechanism:
    scatter = mechanism.scatter.copy()
    count = int(len(scatter) * _NEW_DRAWS_SHARE)
    scatter[shuffled(len(scatter), "extension")[:count]] = np.resize(speeds, count) + _NEW_DRAWS_SPREAD * normal_scores(
        count
    )
    return replace(mechanism, scatter=scatter)
