from dataclasses import replace

from benchmarks.calibration import FAULTS, HABITS, WEAR, advised, airframes, fixed_interval, trial
from precompute_server._simulation.ageing import Truth
from tests.support.models import shipped_table

FRAGILE = replace(FAULTS, rate={"propeller": 10.0}, abrupt={"propeller": 0.5})


def misjudged(score):
    """Observed over predicted failures, in the flights that were called safe."""
    safe = [(risk, failed) for risk, failed in score.risks if risk < 0.16]
    return sum(failed for _, failed in safe) / sum(risk for risk, _ in safe)


def test_a_fleet_with_fragile_propellers_teaches_a_fresh_one_its_risk(monkeypatch):
    monkeypatch.setattr("benchmarks.calibration.HABITS", replace(HABITS, indicators=False))
    before, _, table, after = trial((Truth(), FRAGILE), 4, 60, seed=1)
    assert 20 < table.notes["diagnosis"]["faults"]["propeller"]["mtbf_hours"] < 60
    assert misjudged(before) > 3
    assert 0.5 < misjudged(after) < 2


def test_acting_on_alarms_prevents_failures_that_rare_services_do_not():
    world, table = (WEAR, replace(FAULTS, rate={"propeller": 6.0}, abrupt={"propeller": 0.0})), shipped_table()
    ages = dict.fromkeys(airframes(world, 1, 0)[0].ageing.remaining_hours(), 1e9)
    serviced = fixed_interval(table, airframes(world, 1, 2), 80, 40, ages)
    assert advised(table, airframes(world, 1, 2), 80).work["failures"] < serviced.work["failures"] * 0.7
