"""Measure a table's interpolation error: the agent's rates against the model's own formulas."""

import numpy as np

from edge_agent._prognostics.bank import TrajectoryBank
from edge_agent._prognostics.signals import Level
from edge_agent._table.records import Floats, Mechanism, Table
from precompute_server._model.laws import SHAPES
from precompute_server._model.spec import MechanismSpec, Model

_TRIALS = 200
_NO_WEAR_HOURS = 1e7


def measure_accuracy(model: Model, table: Table) -> dict[str, float]:
    """The worst errors, in percent, over random stresses anywhere within the limits.

    Condition is compared at the moment of failure, where its error is largest, as a share of the starting level.
    """
    bank = TrajectoryBank(table, motor_count=1)
    specs = {(spec.component, spec.name): spec for spec in model.mechanisms}
    random = np.random.default_rng(0)
    worst_life = worst_condition = 0.0
    for _ in range(_TRIALS):
        values = {factor.name: random.uniform(*factor.limits) for factor in table.factors}
        rates = bank.rates({key: Level(values[gauge.factor.name]) for key, gauge in bank.gauges.items()})
        mechanisms = [row.mechanism for row in bank.rows]
        exact = np.array([_exact_gain(specs[m.component, m.name], m, values) for m in mechanisms]) * bank.base_rate
        wears = (exact * _NO_WEAR_HOURS > bank.limit[1]) & (bank.limit[1] > 0)
        ratio = np.divide(rates, exact, out=np.ones_like(rates), where=wears)
        miss = np.abs(bank.condition(bank.limit[1] * ratio) - bank.condition(bank.limit[1])) / bank.start
        worst_life = max(worst_life, np.abs(ratio - 1).max())
        worst_condition = max(worst_condition, miss.max())
    return {"condition_pct": round(100 * float(worst_condition), 5), "life_pct": round(100 * float(worst_life), 5)}


def _exact_gain(spec: MechanismSpec, mechanism: Mechanism, values: dict[str, float]) -> Floats:
    gain = np.ones_like(mechanism.exponent)
    for term_spec, term in zip(spec.terms, mechanism.terms, strict=True):
        shape, excess = SHAPES[term_spec.shape], values[term.factor] - term.onset
        active = (excess > 0) | (not shape.log_axis)
        gain *= active * np.exp(term.scale * shape.function(np.where(active, excess, 1.0)) / mechanism.exponent)
    return gain
