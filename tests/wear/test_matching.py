"""Matching, against plain Bayesian arithmetic on a fine grid."""

import numpy as np
import pytest
from scipy import stats

from edge_agent._prognostics.history import Measurement, Service
from edge_agent._prognostics.wear import WearState
from tests.support.models import shipped_table, table_from

LINEAR = """draws = 2048
[components.part.mechanisms.wear]
life_hours = 100
scatter = 0.5
failed = 0.5
indicator = "vibration"
indicator_noise = 0.02
indicator_drift = 0.03
wander = 0.02
"""
SPEEDS = np.exp(0.5 * stats.norm.ppf((np.arange(4000) + 0.5) / 4000))


def followed(name, times, values, sd, table=LINEAR):
    wear = WearState(table_from(table), 4)
    for hours, value in zip(np.diff(times, prepend=0), values, strict=True):
        wear.advance(hours, {})
        wear.apply(Measurement("part", name, value, sd))
    return wear


def exact_life(now, misses, covariance):
    weights = stats.multivariate_normal(cov=covariance).pdf(misses)
    lives = 100 / SPEEDS[::-1] - now
    return np.interp([0.05, 0.5, 0.95], np.cumsum(weights[::-1]) / weights.sum(), lives)


def test_inspections_give_the_exact_posterior():
    times, values = np.array([10, 20, 30.0]), np.array([0.93, 0.83, 0.78])
    wear = followed("wear", times, values, 0.02, LINEAR.replace("wander = 0.02", "wander = 0"))
    expected = exact_life(30, values - (1 - np.outer(SPEEDS, times) / 200), np.eye(3) * 0.02**2)
    assert wear.prognosis().system.life_hours == pytest.approx(expected, rel=0.02)
    assert wear.basis("part") == "measured"


def test_an_indicator_needs_no_known_zero_and_its_errors_are_correlated():
    times = np.arange(1, 21.0)
    values = 37 * (1 - 1.6 * times / 200)
    wear = followed("vibration", times, values, 0, LINEAR.replace("wander = 0.02", "wander = 0"))
    covariance = 100 + 0.03**2 * 0.85 ** np.abs(times[:, None] - times) + 0.02**2 * np.eye(20)
    expected = exact_life(20, np.log(values / (1 - np.outer(SPEEDS, times) / 200)), covariance)
    assert wear.prognosis().system.life_hours == pytest.approx(expected, rel=0.04)


def test_a_thousand_readings_of_one_moment_do_not_collapse_the_interval():
    low, median, high = followed("wear", np.full(1000, 30.0), np.full(1000, 0.85), 0.001).prognosis().system.life_hours
    assert median == pytest.approx(70, rel=0.02)
    assert high - low > 6


def test_the_intervals_hold_nine_lives_in_ten():
    chance, held = np.random.default_rng(3), []
    for _ in range(150):
        speed, hours = np.exp(0.5 * chance.normal()), np.arange(1, 1000)
        course = 1 - speed * hours / 200 + np.cumsum(chance.normal(0, 0.01 * np.sqrt(speed / 100), len(hours)))
        life = hours[np.argmax(course < 0.5)] - 0.5
        times = hours[: int(life / 2)][::4]
        wear = followed(
            "wear", times, course[times - 1] + chance.normal(0, 0.01, len(times)), 0.01, LINEAR.replace("2048", "256")
        )
        low, _, high = wear.prognosis().system.life_hours
        held.append(low <= life - times[-1] <= high)
    assert 0.84 <= np.mean(held) <= 0.97


def test_a_part_beyond_every_trajectory_is_flagged_and_still_gets_a_life_from_its_data():
    times = np.linspace(0.1, 1, 10)
    wear = followed("wear", times, 1 - times / 4, 0.01)
    assert wear.posterior.unfitted == {0}
    assert wear.prognosis().system.life_hours[1] == pytest.approx(1, rel=0.15)


def test_one_wild_reading_changes_little():
    times = np.arange(1, 31.0)
    values = 1 - times / 200
    spoilt = np.where(times == 30, 0.2, values)
    lives = [followed("vibration", times, series, 0).prognosis().system.life_hours[1] for series in (values, spoilt)]
    assert lives[1] == pytest.approx(lives[0], rel=0.3)


@pytest.mark.parametrize("flights_before", [1, 20])
@pytest.mark.parametrize(
    ("part", "name", "step"),
    [("frame", "vibration", 5), ("frame", "vibration", 0.2), ("rotor.1", "power_coefficient", 1.12)],
)
def test_a_step_in_an_indicator_is_not_wear(part, name, step, flights_before):
    wear = WearState(shipped_table(), 4)
    new = wear.prognosis().parts[part].life_hours
    for value in [1] * flights_before + [step] * 10 + [1] * 3:
        wear.advance(0.05, {})
        wear.apply(Measurement(part, name, value, 0))
        wear = wear.resized(4)  # As a restart does.
        assert wear.prognosis().parts[part].life_hours == pytest.approx(new, rel=0.3)


def test_an_unmeasured_factor_is_inferred_and_passed_on():
    text = "draws = 2048\n[factors.damp]\nprior = { normal = [0, 1] }\nlimits = [-6, 6]\n" + "".join(
        f"[components.{name}.mechanisms.wear]\nlife_hours = 100\nscatter = 0.2\nfailed = 0.5\nwander = 0\n{terms}\n"
        for name, terms in [
            *((name, 'terms = [{ shape = "exponential", factor = "damp", gamma = 0.4 }]') for name in "abc"),
            ("dry", ""),
        ]
    )
    wear = WearState(table_from(text), 4)
    wear.advance(20, {})
    before = wear.prognosis().parts["dry"]
    for name in "ab":
        wear.apply(Measurement(name, "wear", 1 - 0.1 * np.exp(0.6), 0.01))
    # Two witnesses of log speed 0.6, each with scatter 0.2 and a reading error of about 0.055.
    precision = 2 * 0.4**2 / (0.2**2 + 0.055**2)
    damp = 1.5 * precision / (1 + precision)
    assert wear.posterior.inferred["damp"] == pytest.approx(damp, abs=0.08)
    assert wear.prognosis().parts["c"].life_hours[1] == pytest.approx(100 * np.exp(-0.4 * damp) - 20, rel=0.07)
    assert (wear.prognosis().parts["dry"], wear.basis("c")) == (before, "prior")


def test_a_snapshot_restores_everything():
    wear = WearState(shipped_table(), 4)
    for pack in "aba":
        wear.apply(Service("pack", "battery", 5, pack))
        for flight in range(30):
            wear.advance(1, {})
            wear.apply(Measurement("battery", "resistance_ohm", 0.02 * (1 + flight / 40), 0.001))
    wear.apply(Service("failed", "esc.3"))
    copy = wear.resized(4)
    for each in (wear, copy):
        each.apply(Service("pack", "battery", 0, "b"))
    assert copy.prognosis() == wear.prognosis()
    assert (copy.hours_on("battery"), copy.basis("battery")) == (pytest.approx(35), "measured")
