"""Refuse a table that the predictor could not run."""

import numpy as np

from edge_agent._table.records import FORMS, STATES, SYSTEM, Mechanism, Table

MIN_DRAWS = 16
MAX_DRAWS = 8192
MAX_MECHANISMS = 200
CDF_POINTS = 257


def validate(table: Table) -> None:
    """Raises ValueError with the first flaw."""
    _require(0 < len(table.mechanisms) <= MAX_MECHANISMS, f"it needs 1 to {MAX_MECHANISMS} mechanisms")
    _require(MIN_DRAWS <= table.draw_count <= MAX_DRAWS, f"it needs {MIN_DRAWS} to {MAX_DRAWS} draws")
    for factor in table.factors:
        sound = factor.limits[0] < factor.limits[1] and factor.epsilon > 0 and len(factor.draws) == table.draw_count
        _require(sound, f"factor {factor.name} has bad limits or draws")
    for mechanism in table.mechanisms:
        _validate_mechanism(mechanism, table)
    known = {component.name for component in table.components}
    _require(known == {mechanism.component for mechanism in table.mechanisms}, "components and mechanisms disagree")
    for node in table.nodes:
        _require(bool(node.inputs) and known.issuperset(node.inputs), f"{node.name} has an unknown input")
        if node.probabilities:
            rows = np.array(node.probabilities)
            whole = rows.shape == (len(STATES) ** len(node.inputs), len(STATES))
            _require(whole and rows.min() >= 0 and np.allclose(rows.sum(axis=1), 1), f"{node.name} has a bad table")
        known.add(node.name)
    _require(table.nodes[-1].name == SYSTEM, "it has no system node")


def _validate_mechanism(mechanism: Mechanism, table: Table) -> None:
    name = f"{mechanism.component}.{mechanism.name}"
    thresholds = (mechanism.degraded, mechanism.failed)
    per_draw = [mechanism.log_rate, mechanism.exponent, mechanism.start, mechanism.scatter]
    per_draw += [threshold.draws for threshold in thresholds]
    for term in mechanism.terms:
        per_draw += [term.scale, term.onset]
        _require(any(factor.name == term.factor for factor in table.factors), f"{name} uses an unknown factor")
        grid = term.curve.grid
        _require(len(grid) == len(term.curve.values) > 1 and bool((np.diff(grid) > 0).all()), f"{name} has a bad curve")
    _require(all(len(array) == table.draw_count for array in per_draw), f"{name} lacks draws")
    errors = (mechanism.indicator_noise, mechanism.indicator_drift, mechanism.wander, abs(mechanism.inspection_offset))
    _require(all(0 <= error < 1e12 for error in errors), f"{name} has a bad measurement error")
    _require(mechanism.form in FORMS, f"{name} has an unknown form")
    _require(mechanism.exponent.min() > 0 and mechanism.start.min() > 0, f"{name} needs m and start above zero")
    for threshold in thresholds:
        ordered = threshold.span[0] < threshold.span[1] and bool(
            (np.diff(threshold.cdf, prepend=0, append=1) >= 0).all()
        )
        _require(ordered and len(threshold.cdf) == CDF_POINTS, f"{name} has a bad threshold")


def _require(holds: bool, flaw: str) -> None:
    if not holds:
        raise ValueError(flaw)
