"""What the posterior means for a technician, and the network's intensity matrices."""

from typing import Any

import numpy as np

from edge_agent._diagnosis.dmatrix import information
from precompute_server._reliability.ctbn.effects import Gate, effect_chances
from precompute_server._reliability.ctbn.network import Evidence, Network, all_states, held, leaving_rate
from precompute_server._reliability.ctbn.posterior import Posterior

_LEAST_BITS = 1e-6
_LISTED_PARENTS = 10


def report(
    network: Network, posterior: Posterior, evidence: list[Evidence], at_hours: float, gates: list[Gate]
) -> dict[str, Any]:
    matrix, chances = network.matrix, posterior.marginals()
    known = {seen.test: float(seen.failed) for seen in held(evidence, at_hours, at_hours)}
    fails, bits = {}, np.zeros(len(matrix.tests))
    for test, name in enumerate(matrix.tests):
        if test in known:
            fails[name] = known[test]
            continue
        cases, _ = posterior.joint(network.parents(test))
        chance = network.fail_chance(cases.faults, cases.present, test)
        fails[name] = min(posterior.lagging.get(test, float(cases.weights @ chance)), 1.0)
        bits[test] = information(cases.weights, chance[:, None])[0]
    worth = np.where(bits > _LEAST_BITS, bits / matrix.cost, 0)
    effects = effect_chances(gates, matrix.faults, posterior)
    return {
        "at_hours": at_hours,
        "faults": {matrix.faults[fault]: float(chances[fault]) for fault in np.argsort(-chances, kind="stable")},
        "next_test": matrix.tests[worth.argmax()] if worth.any() else None,
        "tests": fails,
        "information_bits": dict(zip(matrix.tests, bits.tolist(), strict=True)),
        "ambiguity_groups": [[matrix.faults[fault] for fault in group] for group in network.ambiguity_groups()],
        "undetectable": [name for name, row in zip(matrix.faults, matrix.detects, strict=True) if not row.any()],
        "effects": {name: chance for name, (chance, _) in effects.items()},
        "method": "exact" if posterior.effective_samples is None else "importance sampling",
        "standard_errors": dict(zip(matrix.faults, posterior.errors.tolist(), strict=True))
        | {name: error for name, (_, error) in effects.items()},
        "effective_samples": posterior.effective_samples,
        "warnings": posterior.warnings,
    }


def matrices(network: Network) -> dict[str, list[dict[str, Any]]]:
    """Per hour. A test with many parents is listed for no fault and for each single fault."""
    names = network.matrix.faults
    rates = zip(names, network.failures_per_hour, network.repairs_per_hour, strict=True)
    faults = [{"name": name, "matrix": _matrix(up, down)} for name, up, down in rates]
    tests = []
    for test, name in enumerate(network.matrix.tests):
        parents = network.parents(test)
        count = len(parents)
        cases = all_states(count) if count <= _LISTED_PARENTS else np.eye(count + 1, count, -1)
        for case, chance in zip(cases, network.fail_chance(parents, cases, test), strict=True):
            given = [names[parents[column]] for column in np.flatnonzero(case)]
            matrix = _matrix(*leaving_rate(np.array([1 - chance, chance]), network.response_hours[test]))
            tests.append({"name": name, "given": given, "pass": float(1 - chance), "matrix": matrix})
    return {"faults": faults, "tests": tests}


def _matrix(up: float, down: float) -> list[list[float]]:
    return [[0 - float(up), float(up)], [float(down), 0 - float(down)]]
