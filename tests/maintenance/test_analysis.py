"""The maintenance answers, against closed forms and a plain simulation of the policies."""

import json
import re

import numpy as np
import pytest
from scipy import stats

from edge_agent._prognostics.history import Measurement, Service
from edge_agent._prognostics.signals import Level, Segment
from edge_agent._prognostics.wear import WearState
from firmware_bridge._errors import InputError
from precompute_server._fleet.history import History, LogbookRecord
from precompute_server._planning.analysis import life_across, renewal_gains, replacement_plan, usual_stress, what_if
from tests.support.models import shipped_table, table_from

LIVES, COSTS = {"a": 100, "b": 130}, {"a": 50, "b": 1}
LEVELS = "degraded = { normal = [0.5, 0.1] }\nfailed = { normal = [0, 0.1] }\n"
STRESSED = f"""draws = 256
[factors.x]
prior = {{ normal = [1, 0.2] }}
limits = [0, 4]
[components.a.mechanisms.wear]
law = "fatigue"
stress = "x"
elastic_range = 0
r = 1
a0 = 0.01
{LEVELS}"""


def pair(hours, gate="series"):
    """Lives are N(100, 10) and N(130, 13) hours."""
    text = "".join(
        f"[components.{n}]\ncost = {COSTS[n]}\n[components.{n}.mechanisms.wear]\na0 = {1 / life}\n{LEVELS}"
        for n, life in LIVES.items()
    )
    wear = WearState(table_from(f'draws = 256\n{text}[system]\n{gate} = ["a", "b"]'), 4)
    wear.advance(hours, {})
    return wear


def lasts(part, age, hours):
    life = stats.norm(LIVES[part], LIVES[part] / 10)
    return life.sf(age + hours) / life.sf(age)


def quadcopter(hours, pack=""):
    wear = WearState(shipped_table(), 4)
    wear.pack = pack
    wear.advance(hours, {})
    return wear


def test_gains_match_the_closed_form_and_rank_by_cost():
    gains = renewal_gains(pair(90), 10)
    a, b = lasts("a", 90, 10), lasts("b", 90, 10)
    assert gains["reliability"] == pytest.approx(a * b, abs=2e-3)
    assert [part["part"] for part in gains["parts"]] == ["a", "b"]
    assert [part["reliability_if_perfect"] for part in gains["parts"]] == pytest.approx([b, a], abs=2e-3)
    assert gains["parts"][1]["gain_per_cost"] == pytest.approx(a * (1 - b) / COSTS["b"], rel=0.05)
    assert [part["part"] for part in renewal_gains(pair(105), 10)["parts"]] == ["b", "a"]


def test_a_new_part_is_not_a_perfect_one():
    first = renewal_gains(pair(10), 85)["parts"][0]
    assert first["reliability_if_new"] / first["reliability_if_perfect"] == pytest.approx(lasts("a", 0, 85), abs=2e-3)


def test_failed_parts_come_first_and_redundancy_survives_one():
    series, parallel = pair(20), pair(110, "parallel")
    for wear, part in ((series, "a"), (series, "b"), (parallel, "a")):
        wear.apply(Service("failed", part))
    gains = renewal_gains(series)
    assert gains["reliability"] == 0
    assert [part["gain"] for part in gains["parts"]] == pytest.approx([1, 1])
    assert [item["at_hours"] for item in replacement_plan(series, 20)["replacements"]] == [0, 0]
    assert renewal_gains(parallel)["reliability"] == pytest.approx(lasts("b", 110, 10), abs=2e-3)


def test_a_shared_factor_makes_parts_fail_together():
    twin = STRESSED[STRESSED.index("[components") :].replace("components.a", "components.b")
    wear = WearState(table_from(f'{STRESSED}{twin}[system]\nparallel = ["a", "b"]'), 4)
    one = stats.norm.cdf(0.8 * stats.norm(1, 0.2).ppf((np.arange(9999) + 0.5) / 9999), 1, 0.1)
    assert what_if(wear, 80, {})["risk"] == pytest.approx(np.mean(one**2), rel=0.05)  # Independent: a quarter of it.


def test_life_and_mission_follow_the_law():
    wear = WearState(table_from(STRESSED), 4)
    wear.advance(40, {"x": Level(1)})
    lives = life_across(wear, "x")
    assert lives["parts"]["a"]["p50"][1:] == pytest.approx([60 / x for x in lives["values"][1:]], rel=0.01)
    mission = what_if(wear, 25, {"x": 2})
    assert mission["risk"] == pytest.approx(stats.norm.cdf(90, 100, 10), abs=2e-3)
    assert mission["usual_risk"] == pytest.approx(stats.norm.cdf(65, 100, 10), abs=2e-4)
    assert what_if(wear, 1, {"x": 9})["beyond_table"] == ["x"]


def test_other_factors_stay_as_the_vehicle_flies():
    history = History("v", 4, [LogbookRecord("v", "1", 0, None, [Segment(3600 * 30, {"ambient_c": Level(45, 2)})])])
    wear = history.wear(shipped_table())
    usual = usual_stress(wear, history)
    assert usual["ambient_temperature"] == pytest.approx((45, 2))
    hot, mild = (life_across(wear, "humidity", stress)["parts"] for stress in (usual, None))
    assert any(hot[part]["p50"][-1] < 0.8 * mild[part]["p50"][-1] for part in hot)
    assert set(life_across(wear, "pack_load", usual)["parts"]) <= {"battery", "wiring"}


def dates(policy):
    return {(part, at) for part, hours in policy["schedule"].items() for at in hours}


def simulate(age, schedule, gate, runs=20_000):
    """Flight by flight, for 200 flights of an hour, with a failure costing 500."""
    random = np.random.default_rng(1)
    cost, failures = 0.0, 0.0
    left = {
        n: stats.truncnorm.rvs((age - m) / m * 10, np.inf, m, m / 10, runs, random_state=random) - age
        for n, m in LIVES.items()
    }
    for flight in range(200):
        broken = []
        for name, mean in LIVES.items():
            if (name, flight) in schedule:
                left[name], cost = random.normal(mean, mean / 10, runs), cost + COSTS[name]
            left[name] -= 1
            broken.append(failed := left[name] < 0)
            left[name][failed] = random.normal(mean, mean / 10, failed.sum())
            cost += COSTS[name] * failed.mean()
        failures += (np.any if gate == "series" else np.all)(broken, axis=0).mean()
    return cost + 500 * failures, failures


@pytest.mark.parametrize("gate", ["series", "parallel"])
def test_policy_costs_match_a_plain_simulation(gate):
    plan = replacement_plan(pair(60, gate), 200, 0.01, 1, 500, interval_hours=30)
    assert {(item["part"], item["at_hours"]) for item in plan["replacements"]} == dates(plan["policies"][0])
    for part, every in re.findall(r"(\w) every (\d+) h", " ".join(plan["notes"])):
        assert [at for at in plan["policies"][1]["schedule"][part] if at] == [*range(int(every), 200, int(every))]
    assert not dates(plan["policies"][2])
    for policy in plan["policies"]:
        cost, failures = simulate(60, dates(policy), gate)
        assert policy["expected_cost"] == pytest.approx(cost, rel=0.04)
        assert policy["expected_failures"] == pytest.approx(failures, rel=0.03, abs=0.02)


def test_the_plan_keeps_every_flight_under_the_limit_even_when_failures_are_free():
    plan = replacement_plan(pair(60), 200, 0.002, 1, 0)
    due = {(item["part"], item["at_hours"]) for item in plan["replacements"]}
    ages, risks = dict.fromkeys(LIVES, 60), []
    for flight in range(200):
        ages |= {n: 0 for n in LIVES if (n, flight) in due}
        risks.append(1 - np.prod([lasts(n, age, 1) for n, age in ages.items()]))
        ages = {n: age + 1 for n, age in ages.items()}
    assert max(risks) < 0.0021
    assert plan["policies"][0]["worst_flight_risk"] == pytest.approx(max(risks), rel=0.05)


def test_the_fixed_interval_is_no_worse_than_others_that_keep_the_limit():
    best = replacement_plan(pair(0), 200, 0.01, 1, 500)["policies"][1]
    assert best["worst_flight_risk"] <= 0.01
    for interval in (20, 40, 50, 67):
        rival = replacement_plan(pair(0), 200, 0.01, 1, 500, interval)["policies"][1]
        assert best["expected_cost"] <= rival["expected_cost"]


def test_an_unreachable_limit_is_admitted():
    assert "Even new parts cannot" in replacement_plan(pair(0), 400, 0.01, 90)["notes"][0]


def test_packs_without_ids_are_not_scheduled():
    known, unknown = (replacement_plan(quadcopter(60, pack), 100, 0.001) for pack in ("p1", None))
    assert "battery" in {item["part"] for item in known["replacements"]}
    assert "battery" not in {item["part"] for item in unknown["replacements"]}
    assert any("no ids" in note for note in unknown["notes"])


def test_a_measured_part_is_renewed_by_a_typical_one_and_the_ledger_is_untouched():
    wear = quadcopter(20)
    typical = renewal_gains(wear)
    mechanism = wear.bank.rows[wear.rows_of("propeller.2")[0]].mechanism
    worn = 0.9 * mechanism.failed.draws.mean() + 0.1 * mechanism.start.mean()
    wear.apply(Measurement("propeller.2", mechanism.name, worn, 0.01 * abs(worn - mechanism.start.mean())))
    before = wear.snapshot()
    gains, plan = renewal_gains(wear), replacement_plan(wear, 50)
    json.dumps([gains, plan, life_across(wear, "vibration"), what_if(wear, 1, {"strain": 1})], allow_nan=False)
    assert (gains["parts"][0]["part"], gains["parts"][0]["basis"]) == ("propeller.2", "measured")
    assert gains["parts"][0]["reliability_if_new"] == pytest.approx(typical["reliability"], abs=2e-3)
    assert plan["replacements"][0]["part"] == "propeller.2"
    assert wear.snapshot() == before


@pytest.mark.parametrize(
    ("function", "arguments"),
    [
        (renewal_gains, [float("nan")]),
        (life_across, ["nothing"]),
        (what_if, [-1, {}]),
        (what_if, [1, {"humidity": "wet"}]),
        (replacement_plan, [200, 0]),
        (replacement_plan, [0.1]),
        (replacement_plan, [200, 0.01, 0.5, -1]),
        (replacement_plan, [200, 0.01, 0.5, None, 0]),
    ],
)
def test_bad_values_are_refused(function, arguments):
    with pytest.raises(InputError):
        function(quadcopter(0), *arguments)
