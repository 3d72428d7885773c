"""Parts that have outlived most of their kind, against closed forms and quadrature."""

import json

import numpy as np
import pytest
from scipy import optimize, stats

from edge_agent._detectors.core.findings import Alarm
from edge_agent._detectors.trajectory import check_wear
from edge_agent._prognostics.history import Measurement, Service
from edge_agent._prognostics.wear import WearState
from edge_agent._table.file import to_bytes
from tests.support import run
from tests.support.models import ELECTROMIGRATION, shipped_table, table_from

SHARES_LEFT = (0.5, 1e-3, 1e-4)
SCORES = np.linspace(-8, 8, 161)
WEIGHTS = stats.norm.pdf(SCORES) / stats.norm.pdf(SCORES).sum()
PROPELLER = "life_hours = { lognormal = [700, 0.4] }\nscatter = 0.25\nm = 3\nfailed = { normal = [0.7, 0.03] }\n"


def drift(current_density=2e6, celsius=200):
    return 5e-12 * current_density**2 * np.exp(-0.8 / (8.62e-5 * (celsius + 273.15)))


def conductor_lasts(hours, rate):
    return stats.norm(0.7, 0.1).cdf(1 - rate * hours**3)


def propeller_lasts(hours):
    """By the score of its population's life."""
    limits = np.cbrt(1 + 0.1 * SCORES)
    return stats.norm.sf((np.log(hours / 700 / limits) + 0.4 * SCORES[:, None]) / 0.25) @ WEIGHTS


def age_at(survival, share):
    return np.exp(optimize.brentq(lambda log: survival(np.exp(log)) - share, 0, 12))


def exact(survival, age):
    """The three percentiles of the life left, and the risk in half an hour."""
    now = survival(age)
    ends = [age_at(survival, now * share) for share in (0.95, 0.5, 0.05)]
    return [*(np.array(ends) - age), 1 - survival(age + 0.5) / now]


def aged(table, hours):
    wear = WearState(table, 4)
    wear.advance(hours, {})
    return wear


def figures(wear):
    vehicle = wear.prognosis().system
    return [*vehicle.life_hours, vehicle.risk]


def test_predict_gives_the_closed_form_at_one_in_ten_thousand(tmp_path):
    def survival(hours):
        return conductor_lasts(hours, drift())

    age, table, profile = age_at(survival, 1e-4), tmp_path / "table.sqlite", tmp_path / "profile.csv"
    table.write_bytes(to_bytes(table_from(ELECTROMIGRATION)))
    profile.write_text(f"hours,current_density,temperature\n{age},2e6,200\n")
    health = json.loads(run("ground-station", "predict", table, "--profile", profile, "--json").stdout)
    assert list(health["rul_hours"].values()) == pytest.approx(exact(survival, age)[:3], rel=0.02)
    assert health["reliability"] == pytest.approx(1e-4, rel=0.02)


@pytest.mark.parametrize("share", SHARES_LEFT)
@pytest.mark.parametrize("inspected", [False, True])
def test_a_conductor_under_unknown_stress(share, inspected):
    rates = drift(2e6 + 1e5 * SCORES[:, None], 200 + 0.5 * SCORES[::4]).ravel()
    weights = np.outer(WEIGHTS, WEIGHTS[::4]).ravel()
    age = age_at(lambda hours: conductor_lasts(hours, drift()), share)
    wear = aged(table_from(ELECTROMIGRATION.replace("2048", "256") + "wander = 0\n"), age)
    if inspected:
        value = 1 - drift(2.05e6) * age**3
        wear.apply(Measurement("conductor", "electromigration", value, 0.02))
        weights *= stats.norm(value, 0.02).pdf(1 - rates * age**3)
    expected = exact(lambda hours: weights @ conductor_lasts(hours, rates), age)
    assert figures(wear) == pytest.approx(expected, rel=0.08)


@pytest.mark.parametrize("share", SHARES_LEFT)
def test_a_part_that_has_outlived_every_draw(share):
    survival = stats.lognorm(0.4, scale=700).sf
    table = table_from("[components.a.mechanisms.wear]\nlife_hours = { lognormal = [700, 0.4] }\nfailed = 0.5")
    age = age_at(survival, share)
    assert figures(aged(table, age)) == pytest.approx(exact(survival, age), rel=0.1)


@pytest.mark.parametrize("share", SHARES_LEFT)
def test_old_parts_of_one_kind_share_their_population(share):
    table = table_from(f"[components.a]\nper_motor = true\n[components.a.mechanisms.wear]\n{PROPELLER}")
    age = age_at(lambda hours: WEIGHTS @ propeller_lasts(hours), share)
    low, *others = exact(lambda hours: WEIGHTS @ propeller_lasts(hours) ** 4, age)
    wear = aged(table, age)
    assert figures(wear)[1:] == pytest.approx(others, rel=0.1)
    assert figures(wear)[0] == pytest.approx(low, rel=0.3)  # It rests on 13 draws.
    assert list(wear.part_risks(0.5).values()) == pytest.approx([others[-1] / 4] * 4, rel=0.02)


@pytest.mark.parametrize("share", SHARES_LEFT)
def test_old_parts_of_different_kinds_share_a_factor(share):
    def lasts(hours):
        return stats.norm.sf((np.log(hours / 700) + 0.5 * SCORES) / np.hypot(0.4, 0.25))

    text = "[factors.load]\nprior = { lognormal = [1, 0.5] }\nlimits = [0, 200]\n" + "".join(
        f"[components.{name}.mechanisms.wear]\nlife_hours = {{ lognormal = [700, 0.4] }}\nscatter = 0.25\n"
        'failed = 0.5\nterms = [{ shape = "power", factor = "load", r = 1 }]\n'
        for name in "abc"
    )
    age = age_at(lambda hours: WEIGHTS @ lasts(hours), share)
    _, median, _, risk = exact(lambda hours: WEIGHTS @ lasts(hours) ** 3, age)
    assert figures(aged(table_from(text), age))[1::2] == pytest.approx([median, risk], rel=0.15)


def test_being_degraded_is_conditional_on_working():
    table = table_from(f"[components.a.mechanisms.wear]\n{PROPELLER}degraded = {{ normal = [0.85, 0.015] }}")
    for age in (600, 1200, 4000):
        expected = WEIGHTS @ propeller_lasts(age * np.cbrt(2)) / (WEIGHTS @ propeller_lasts(age))
        assert aged(table, age).prognosis().parts["a"].working == pytest.approx(expected, abs=0.03)


@pytest.mark.parametrize("hours", [280, 500, 1000])
def test_a_sound_vehicle_is_not_blamed_for_lasting(hours):
    wear = aged(shipped_table(), hours)
    prognosis = wear.prognosis()
    assert prognosis.system.reliability < 0.9
    assert {estimate.state for estimate in (*prognosis.parts.values(), prognosis.system)} == {"ok"}
    assert not any(isinstance(finding, Alarm) for finding in check_wear(wear))
    assert all(life.shape == (2, 256) and life[1].min() > 0 for life in wear.lives().values())


def test_the_alarm_says_when_it_rests_on_an_assumed_life():
    wear = aged(shipped_table(), 2500)
    wear.apply(Measurement("rotor.2", "fatigue", 1.2, 0.005))
    alarms = {alarm.component: alarm.message for alarm in check_wear(wear) if isinstance(alarm, Alarm)}
    assert "assumed life" in alarms["rotor.1"]
    assert "assumed life" not in alarms["rotor.2"]


@pytest.mark.parametrize("entry", [Service("failed", "rotor.2"), Measurement("rotor.2", "fatigue", 3, 0.005)])
def test_a_part_that_is_known_to_have_failed_is_no_survivor(entry):
    wear = aged(shipped_table(), 1000)
    wear.apply(entry)
    assert not wear.lives()["rotor.2"].any()
    assert (wear.part_risks(0.5)["rotor.2"], wear.risk(0.5)) == (1, 1)
    assert [wear.prognosis().parts[part].state for part in ("rotor.1", "rotor.2")] == ["ok", "critical"]


def test_small_steps_do_not_leave_the_redraw_behind():
    wear = aged(table_from(ELECTROMIGRATION), 200)
    for _ in range(400):
        wear.advance(0.03, {})
        wear.prognosis()
    assert figures(wear) == pytest.approx(figures(aged(table_from(ELECTROMIGRATION), 212)), rel=0.01)
