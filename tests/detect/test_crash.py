"""A crash takes two signs, and the IMU is not blamed for other sensors."""

import math

import pytest

from firmware_bridge._samples import Attitude, Imu, Motion, Outputs, Status
from tests.support.flying import fly, new_pipeline

G = 9.80665
HOVER, IDLE, FIGHTING = (0.5,) * 4, (0.1,) * 4, (0.95, 0.15, 0.6, 0.6)


def flight(*legs, hz=50, without=None, take_off=True):
    """Each leg is its seconds, and how it differs from a hover. `roll` is the estimate, and `felt` the true tilt."""
    lead = [(3, {"motors": IDLE}), *([(8, {"climb": 1.0})] if take_off else [])]
    yield Status(0.0, armed=True)
    t = metres = 0.0
    for seconds, leg in (*lead, *legs):
        for step in range(steps := round(seconds * hz)):
            t, climb, noise = t + 1 / hz, leg.get("climb", 0.0), 0.01 * math.sin(7 * t)
            metres += climb / hz
            roll = math.radians(leg.get("roll", 0) + leg.get("drift", 0) * step / steps) + noise
            felt, force = math.radians(leg.get("felt", 0)), G * leg.get("g", 1.0)
            accel = (noise, noise - force * math.sin(felt), noise - force * math.cos(felt))
            samples = Outputs(t, leg.get("motors", HOVER)), Motion(t, metres, climb), Imu(t, 0, accel, None)
            yield from (s for s in (*samples, Attitude(t, roll, 0.0, 0.0)) if type(s) is not without)


def alarms(*legs, **options):
    found = fly(flight(*legs, **options))
    return [(alarm["kind"], alarm["severity"]) for alarm in found if alarm["component"] in ("frame", "imu")]


LANDING = (8, {"climb": -1.0})


@pytest.mark.parametrize("hz", [2, 50, 400])
def test_a_steep_bank_is_a_tumble_only_if_the_motors_fight_it(hz):
    assert alarms((2, {"roll": 120}), (5, {}), hz=hz) == []
    assert alarms((2, {"roll": 120, "motors": FIGHTING}), hz=hz) == [("flip", "critical")]


def test_the_kicks_that_start_and_stop_a_flip_are_no_fight():
    kick = (0.15, {"roll": 100, "motors": FIGHTING})
    assert alarms(*[kick, (0.3, {"roll": 170, "motors": (0.3,) * 4, "g": 0.3}), kick, (1, {})] * 3) == []


def test_parts_are_not_judged_during_a_commanded_flip_but_soon_after_it():
    pipeline, upset = new_pipeline(), []
    for sample in flight((1, {"roll": 120}), (5, {})):
        pipeline.feed([sample])
        if pipeline._state.upset:
            upset.append(sample.t)
    assert upset[0] < 11.1
    assert 12 < upset[-1] < 15


def test_the_attitude_alone_gives_only_a_warning():
    assert alarms((4, {"roll": 120}), without=Outputs) == [("flip", "warning")]
    assert alarms(LANDING, (3, {"roll": 170, "motors": IDLE}), without=Imu) == [("flip", "warning")]


@pytest.mark.parametrize("hz", [1, 50])
@pytest.mark.parametrize("before", [[LANDING], [(1, {"motors": FIGHTING})]], ids=["landing", "take-off"])
def test_a_tip_over_is_critical(hz, before):
    lying = (4, {"roll": 170, "felt": 170, "motors": IDLE})
    assert alarms(*before, lying, hz=hz, take_off=LANDING in before) == [("flip", "critical")]


def test_turning_it_over_after_landing_is_no_crash():
    assert alarms(LANDING, (4, {"motors": IDLE}), (4, {"roll": 170, "felt": 170, "motors": IDLE})) == []


def test_an_attitude_that_drifts_on_the_bench_names_the_imu():
    bench = (15, {"drift": 120, "motors": FIGHTING})
    assert alarms(bench, take_off=False) == [("imu_bias", "warning")]
    assert alarms(bench, take_off=False, without=Imu) == []


@pytest.mark.parametrize(
    ("descent", "shock_s", "expected"),
    [(1, 0.01, []), (1, 0.04, [("impact", "warning")]), (8, 0.01, [("impact", "critical")])],
)
def test_a_shock_is_judged_by_its_impulse_and_by_the_fall_before_it(descent, shock_s, expected):
    assert alarms((8 / descent, {"climb": -descent}), (shock_s, {"g": 10}), (2, {"motors": IDLE}), hz=200) == expected


def test_a_racer_pulling_out_of_a_dive_has_hit_nothing():
    light = {"motors": (0.3,) * 4}
    dive = (40, {"motors": (0.4,) * 4}), (40, light), (1, {**light, "climb": -5})
    assert alarms(*dive, (0.3, {"motors": (0.95,) * 4, "g": 9}), (0.04, {**light, "g": 9})) == []


def test_a_climb_rate_that_runs_away_is_not_the_accelerometer():
    assert alarms(*[(0.1, {"climb": 0.3 * step}) for step in range(200)]) == []
    assert alarms((20, {"g": 1.3})) == [("imu_bias", "warning")]
