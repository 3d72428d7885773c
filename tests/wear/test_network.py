"""The network above the components, against enumeration and plain Monte Carlo."""

from itertools import product

import numpy as np
import pytest
from scipy import stats

from edge_agent._prognostics.wear import WearState
from tests.support.models import table_from

LIVES = {"a": 100, "b": 130, "c": 160}


def parts(extra=""):
    """C = 1 - t / life, degraded at N(0.5, 0.1) and failed at N(0, 0.1)."""
    return "".join(
        f"[components.{name}.mechanisms.wear]\na0 = {1 / life}\n{extra}\n"
        "degraded = { normal = [0.5, 0.1] }\nfailed = { normal = [0, 0.1] }\n"
        for name, life in LIVES.items()
    )


def state_chances(name, hours):
    working, alive = stats.norm([0.5, 0], 0.1).cdf(1 - hours / LIVES[name])
    return [working, alive - working, 1 - alive]


def prognosis(text, hours, motors=4):
    wear = WearState(table_from(f"draws = 4096\n{text}"), motors)
    wear.advance(hours, {})
    return wear.prognosis()


TABLE = """[system]
table = ["a", "b"]
rows = [
    { when = ["failed", "failed"], then = [0, 0, 1] },
    { when = ["failed", "any"], then = [0, 0.4, 0.6] },
    { when = ["any", "failed"], then = [0, 0.7, 0.3] },
    { when = ["any", "any"], then = [1, 0, 0] },
]"""
BRIDGE = '[functions.x]\nseries = ["a", "b"]\n[functions.y]\nseries = ["b", "c"]\n[system]\nparallel = ["x", "y"]'
SYSTEMS = {
    '[system]\nseries = ["a", "b", "c"]': lambda a, b, c: a and b and c,
    '[system]\nparallel = ["a", "b", "c"]': lambda a, b, c: a or b or c,
    '[system]\nk_of_n = ["a", "b", "c"]\nk = 2': lambda a, b, c: a + b + c >= 2,
    '[system]\ninputs = ["a", "b", "c"]\nmin_working = 2': lambda a, b, c: a + b + c >= 2,
    BRIDGE: lambda a, b, c: b and (a or c),
    TABLE: lambda a, b, c: [[0, 0.4], [0.7, 1]][a][b],
}


def given_working(name, hours, since):
    working, degraded, _ = np.array(state_chances(name, hours)) / (1 - state_chances(name, since)[2])
    return [working, degraded, 1 - working - degraded]


def enumerated(alive, hours, since=0):
    return sum(
        np.prod([given_working(name, hours, since)[state] for name, state in zip(LIVES, states, strict=True)])
        * alive(*(state < 2 for state in states))
        for states in product(range(3), repeat=3)
    )


@pytest.mark.parametrize("system", SYSTEMS)
def test_reliability_matches_enumeration(system):
    for hours in (95, 125, 150):
        expected = enumerated(SYSTEMS[system], hours)
        assert prognosis(parts() + system, hours).system.reliability == pytest.approx(expected, abs=3e-4)


@pytest.mark.parametrize("system", SYSTEMS)
def test_life_and_risk_are_conditional_on_every_part_working(system):
    vehicle = prognosis(parts() + system, 100).system
    for hours, share in zip(vehicle.life_hours, (0.95, 0.5, 0.05), strict=True):
        assert enumerated(SYSTEMS[system], 100 + hours, since=100) == pytest.approx(share, abs=0.025)
    assert vehicle.risk == pytest.approx(1 - enumerated(SYSTEMS[system], 100.5, since=100), rel=0.05, abs=1e-6)


def test_three_states():
    part = prognosis(parts(), 60).parts["a"]
    working, degraded, _ = state_chances("a", 60)
    assert (part.working, part.reliability) == pytest.approx((working, working + degraded), abs=1e-4)
    assert [prognosis(parts(), hours).parts["a"].state for hours in (10, 60, 110)] == ["ok", "degraded", "critical"]


def test_a_shared_factor_keeps_its_dependence():
    factor = "[factors.load]\nprior = { lognormal = [1, 0.5] }\nlimits = [0, 20]\n"
    result = prognosis(factor + parts('terms = [{ shape = "power", factor = "load", r = 1 }]'), 100)
    load = np.random.default_rng(0).lognormal(0, 0.5, 400_000)
    alive = np.array([stats.norm(0, 0.1).cdf(1 - 100 * load / life) for life in LIVES.values()])
    assert result.system.reliability == pytest.approx(alive.prod(axis=0).mean(), abs=0.003)
    assert result.system.reliability > alive.mean(axis=1).prod() + 0.1


def test_redundant_parts_that_share_a_factor_are_at_risk_together():
    factor = "[factors.load]\nprior = { lognormal = [1, 0.5] }\nlimits = [0, 20]\n"
    text = (
        factor + parts('terms = [{ shape = "power", factor = "load", r = 1 }]') + '[system]\nparallel = ["a", "b", "c"]'
    )
    wear = WearState(table_from(f"draws = 4096\n{text}"), 4)
    wear.advance(30, {})
    load = np.random.default_rng(0).lognormal(0, 0.5, 400_000)
    now, later = (np.array([stats.norm(0, 0.1).cdf(1 - h * load / life) for life in LIVES.values()]) for h in (30, 90))
    assert wear.risk(60) == pytest.approx((now - later).prod(axis=0).mean() / now.prod(axis=0).mean(), rel=0.05)


def test_parts_on_different_arms_age_independently():
    text = "[components.arm]\nper_motor = true\n[components.arm.mechanisms.wear]\n"
    text += "life_hours = 100\nscatter = 0.3\nfailed = 0.5"
    result = prognosis(text, 80, motors=6)
    one = stats.norm.sf(np.log(0.8) / 0.3)
    assert list(result.parts) == [f"arm.{motor}" for motor in range(1, 7)]
    assert result.system.reliability == pytest.approx(one**6, abs=0.02)
