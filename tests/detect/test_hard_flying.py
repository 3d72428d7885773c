"""A healthy vehicle flown hard: no alarm from thin telemetry, and no blindness afterwards."""

import functools

import pytest

from benchmarks.detection.recorded import scaled_command
from firmware_bridge._samples import Attitude, Escs, Imu, Motion, Outputs, Status, Vehicle
from tests.support import shared
from tests.support.flying import fly, hover, new_pipeline
from tests.support.logs import read


@functools.cache
def flight(name):
    return read(shared(f"flights/sitl/quad_healthy_{name}.tlog"))


def streams(name, until, *kinds):
    return [s for s in flight(name) if s.t < until and type(s) in (Vehicle, Status, Motion, *kinds)]


def thinned(samples, hz):
    slots = {}
    for sample in samples:
        slot = int(sample.t * hz)
        if type(sample) in (Vehicle, Status) or slots.get(type(sample)) != slot:
            slots[type(sample)] = slot
            yield sample


def test_a_small_thrust_loss_is_found_after_a_spell_of_hard_flying():
    [warning] = fly(scaled_command(streams("aggressive_a", 160, Outputs, Attitude, Imu), 150, 3, 1.055))
    assert (warning["component"], warning["kind"]) == ("propulsion.3", "thrust_loss")
    assert 150 < warning["t"] < 156


def test_motors_idling_in_a_sharp_turn_have_not_stopped_though_no_command_says_why():
    assert not fly(streams("aggressive_b", 100, Escs))


@pytest.mark.parametrize(
    ("name", "hz", "kinds"), [("aggressive_b", 1, (Outputs,)), ("aggressive_a", 2, (Outputs, Imu, Attitude))]
)
def test_a_slow_stream_of_sharp_turns_is_no_fault(name, hz, kinds):
    assert not fly(thinned(streams(name, 145, *kinds), hz))


def test_a_symptom_is_forgotten_when_its_stream_stops():
    pipeline = new_pipeline()
    pipeline.feed(hover(0, 20))
    assert pipeline.suite.symptoms["rotor_speed"]
    pipeline.feed(sample for sample in hover(20, 30) if type(sample) is not Escs)
    assert not pipeline.suite.symptoms["rotor_speed"]
    assert pipeline.suite.symptoms["thrust_loss"]
