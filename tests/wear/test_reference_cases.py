"""The thesis's degradation cases, against independently computed answers."""

import json

import numpy as np
import pytest
from scipy import stats

from edge_agent._prognostics.signals import Level
from edge_agent._prognostics.wear import WearState
from precompute_server._model.curves import selections
from tests.support import ROOT, run
from tests.support.models import ELECTROMIGRATION, table_from

FIRST = {"current_density": Level(2e6), "temperature": Level(200)}
SECOND = {"current_density": Level(2.3e6), "temperature": Level(210)}
SHARP = ELECTROMIGRATION.replace("{ normal = [0.7, 0.1] }", "0.7")


def aged(text, *steps):
    wear = WearState(table_from(text), 4)
    for hours, stress in steps:
        wear.advance(hours, stress)
    return wear


def life(wear, stress):
    return wear.predictor.prognosis(wear.exposure, wear.bank.rates(stress)).system.life_hours


def test_condition_with_uncertain_stress():
    wear = aged(ELECTROMIGRATION, (100, {}))
    condition = wear.bank.condition(wear.exposure)
    assert condition.mean() == pytest.approx(0.9392, abs=1e-4)
    assert condition.std() == pytest.approx(0.0062, abs=1e-4)


@pytest.mark.parametrize(("hours", "reliability"), [(100, 0.9915), (150, 0.8237), (170, 0.5060), (200, 0.0473)])
def test_reliability(hours, reliability):
    assert aged(ELECTROMIGRATION, (hours, {})).prognosis().system.reliability == pytest.approx(reliability, abs=5e-4)


def test_life_percentiles():
    assert life(aged(ELECTROMIGRATION), {}) == pytest.approx((130.2, 170.3, 199.6), rel=0.005)


def test_time_to_a_sharp_threshold():
    assert life(aged(SHARP), FIRST)[1] == pytest.approx(170.44, abs=0.01)
    assert life(aged(SHARP), SECOND)[1] == pytest.approx(135.62, abs=0.01)


def test_a_change_of_stress_carries_exposure_over():
    wear = aged(SHARP, (50, FIRST), (30, SECOND))
    assert wear.bank.condition(wear.exposure).mean() == pytest.approx(0.95913, abs=1e-5)
    assert life(wear, FIRST)[1] == pytest.approx(82.74, abs=0.01)


def test_the_clock_does_not_restart_as_in_equation_5_2():
    assert life(aged(SHARP, (100, FIRST)), FIRST)[1] == pytest.approx(70.44, abs=0.01)


def test_grid_points_sit_on_percentiles():
    strata = (np.arange(4096) + 0.5) / 4096
    assert selections(stats.norm(200, 6).ppf(strata))[12] == pytest.approx(202.31, abs=0.005)
    assert selections(stats.norm(1, 0.3).ppf(strata))[14] == pytest.approx(1.202, abs=0.0005)


def test_build_and_predict_commands(tmp_path):
    table = tmp_path / "table.sqlite"
    built = json.loads(
        run("ground-station", "build", ROOT / "examples/electromigration.toml", "-o", table, "--json").stdout
    )
    profile = ROOT / "tests/cases/electromigration-profile.csv"
    health = json.loads(run("ground-station", "predict", table, "--profile", profile, "--json").stdout)
    assert health["table"] == built["table"]
    assert health["flight_hours"] == 80
    assert health["condition"] == {"conductor.electromigration": pytest.approx(0.95913, abs=1e-5)}
    assert health["rul_hours"]["p50"] == pytest.approx(82.74 * 135.62 / 170.44, rel=0.003)
