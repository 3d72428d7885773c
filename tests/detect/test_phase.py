"""When the vehicle is flying, whichever of its signs are missing or wrong."""

import math

import pytest

from benchmarks.detection.airborne import phases
from firmware_bridge._samples import Attitude, Imu, Motion, Outputs, Status

EVEN, LOPSIDED, DEAD_MOTOR = (0.5,) * 4, (0.15, 0.6, 0.5, 0.3), (0.95, 0.15, 0.6, 0.6, 0.6, 0.6)
RATES = pytest.mark.parametrize("hz", [1, 10, 400])


def flown(*legs, hz=10, without=None, height=lambda t, metres: metres):
    """Each leg is its seconds, commands, climb rate and wobble in degrees. The autopilot never detects a landing."""
    yield Status(0.0, armed=True, in_air=False)
    step, metres = 0, 0.0
    for number, (seconds, commands, climb, wobble) in enumerate([(5, (0.1,) * len(legs[0][1]), 0, 0), *legs]):
        for _ in range(seconds * hz):
            step, metres = step + 1, metres + climb / hz
            t, roll = step / hz, math.radians(wobble + 0.01) * math.sin(2.3 * step / hz)
            rate = (height(t, metres) - height(t - 1 / hz, metres - climb / hz)) * hz
            samples = Imu(t, 0, (0, 0, -9.8), None), Attitude(t, roll, 0, 0), Motion(t, height(t, metres), rate)
            yield Status(t, armed=True, in_air=number > 0)
            yield from (sample for sample in (*samples, Outputs(t, commands)) if type(sample) is not without)


def during(stream, start, end):
    """Each pair of `airborne` and `cruising` that is seen."""
    return {(phase.airborne, phase.cruising) for t, phase in phases(stream) if start <= t <= end}


def broken_barometer(t, _):
    return 300 * math.sin(t / 9)


@RATES
@pytest.mark.parametrize("commands", [EVEN, (0.5, 0.5, None, 0.5)])
def test_a_hover_too_low_for_the_barometer_is_flight(hz, commands):
    assert during(flown((20, commands, 0, 2), hz=hz), 10, 25) == {(True, True)}


@RATES
@pytest.mark.parametrize("commands", [EVEN, LOPSIDED])
@pytest.mark.parametrize("height", [broken_barometer, lambda t, _: min(max(t - 8, 0) / 4, 1.2)])
def test_a_strapped_run_is_not(hz, commands, height):
    assert during(flown((30, commands, 0, 0), hz=hz, height=height), 0, 35) == {(False, False)}


@RATES
@pytest.mark.parametrize("without", [None, Imu, Attitude, Motion])
@pytest.mark.parametrize("descent_s", [10, 5], ids=["where it took off", "on a roof"])
def test_a_landing_that_the_autopilot_misses_ends_the_flight(hz, without, descent_s):
    legs = (10, EVEN, 1, 2), (descent_s, EVEN, -1, 2), (2, (0.2,) * 4, 0, 0), (20, LOPSIDED, 0, 0)
    if without is Attitude and descent_s == 5:
        legs = (*legs[:3], (20, (0.15, 0.5, 0.4, 0.2), 0, 0))  # Then only the lack of thrust tells it from a fault.
    stream = list(flown(*legs, hz=hz, without=without))
    assert during(stream, 10, 14 + descent_s) == {(True, True)}
    assert during(stream, 18 + descent_s, 50) == {(False, False)}


@RATES
@pytest.mark.parametrize("height", [broken_barometer, lambda _, metres: metres, lambda *_: 0.0])
def test_a_motor_that_dies_in_flight_does_not_end_it(hz, height):
    stream = flown((10, (0.5,) * 6, 1, 2), (20, DEAD_MOTOR, 0, 2), hz=hz, height=height)
    assert during(stream, 10, 35) == {(True, True)}


def test_a_take_off_with_a_dead_motor_is_flight():
    assert during(flown((20, DEAD_MOTOR, 1, 2)), 10, 25) == {(True, True)}


def test_a_fall_at_idle_is_flight_but_not_cruise():
    assert during(flown((20, EVEN, 5, 2), (8, (0.1,) * 4, -10, 2)), 26, 33) == {(True, False)}


def test_free_flight_is_known_at_once_up_high_and_only_in_hindsight_near_the_ground():
    stream = flown((10, EVEN, 1, 2), (10, EVEN, -1, 2), (1, EVEN, 0, 0), (9, LOPSIDED, 0, 0))
    clear = {t: phase.clear_t for t, phase in phases(stream)}
    assert (clear[5], clear[15], clear[24.5]) == (-math.inf, 15, pytest.approx(22.5))
    assert 23 < clear[35] < 25
