"""Vibration and clipping."""

import random

import pytest

from edge_agent._detectors.core.findings import Alarm
from firmware_bridge._logs import read_log
from firmware_bridge._options import BridgeOptions
from firmware_bridge._samples import Motion, Outputs, Status, Vehicle, Vibration
from precompute_server._simulation.scenario import Airframe, Flight
from precompute_server._simulation.tlog import write_tlog
from tests.support import shared
from tests.support.flying import new_pipeline, outcome, warnings

BUDGET_PER_HOUR = 0.1


def flight(level, *, start=0, seconds=60, metric="ardupilot", firmware="4.5.0", clips=lambda _: 0, hz=5, m_s=3.0):
    yield Vehicle(start, metric, firmware, 4)
    yield Status(start, armed=False, in_air=False)
    for step in range(seconds * hz):
        t = step / hz
        yield Status(start + t, armed=True, in_air=True)
        yield Motion(start + t, min(t, 10.0), 0.0, m_s)
        yield Outputs(start + t, (0.45,) * 4)
        yield Vibration(start + t, metric, level(t) if callable(level) else level, clips(t))
    yield Status(start + seconds, armed=False, in_air=False)


def shaking(result):
    return [event for event in warnings(result["event"]) if event["kind"] in ("vibration", "clipping")]


@pytest.mark.parametrize(("name", "onset", "within"), [("a", 88.62, 5), ("b", 103.02, 20)])
def test_a_recorded_step_and_ramp_give_one_alarm_in_time(name, onset, within):
    samples = read_log(shared(f"flights/sitl/quad_vibration_{name}.tlog"), BridgeOptions())
    (alarm,) = shaking(outcome(new_pipeline(), samples))
    assert 0 < alarm["t"] - onset <= within


@pytest.mark.parametrize("hz", [1, 5, 50])
def test_a_step_is_found_at_any_rate(hz):
    (alarm,) = shaking(outcome(new_pipeline(), flight(lambda t: 5 if t < 30 else 20, hz=hz)))
    assert 33.5 <= alarm["t"] <= 35


def test_a_fault_from_take_off_is_found_against_earlier_flights_and_clears_only_when_mended():
    pipeline = new_pipeline()
    assert len(shaking(outcome(pipeline, flight(5), flight(20, start=100), flight(20, start=200)))) == 2
    assert pipeline.alarms.get("vibration", "propulsion")
    pipeline.feed(flight(5, start=300))
    assert not pipeline.alarms.get("vibration", "propulsion")


def test_equal_numbers_from_two_autopilots_have_separate_limits():
    assert not shaking(outcome(new_pipeline(), flight(40)))
    assert shaking(outcome(new_pipeline(), flight(40, metric="px4")))


def test_new_firmware_starts_a_new_baseline():
    assert not shaking(outcome(new_pipeline(), flight(5), flight(20, start=100, firmware="4.6.0")))


@pytest.mark.parametrize(("level", "clips"), [(34, 2200), (34, 0), (3, 2200)])
def test_a_few_violent_seconds_give_one_alarm_and_show_in_the_summary(level, clips):
    samples = flight(lambda t: level if 200 <= t < 203 else 3, seconds=300, clips=lambda t: clips * (200 <= t < 203))
    result = outcome(new_pipeline(), samples)
    (alarm,) = shaking(result)
    summary = result["flight"][-1]
    assert alarm["id"] in [event["id"] for event in summary["events"]]
    found = {item["name"]: item["value"] for item in summary["indicators"] if item["component"] == "frame"}
    assert found == {"vibration": 3, "vibration_peak": level, "clips": 15 * clips}


def test_fast_flight_may_be_rougher():
    assert not shaking(outcome(new_pipeline(), flight(8), flight(24, start=100, m_s=15)))
    assert shaking(outcome(new_pipeline(), flight(8), flight(24, start=100)))
    assert shaking(outcome(new_pipeline(), flight(8), flight(45, start=100, m_s=15)))


def test_a_rough_frame_does_not_make_every_part_warn_of_its_life():
    events = outcome(new_pipeline(), flight(45, metric="px4", seconds=130))["event"]
    assert {event["severity"] for event in events if event["kind"] == "trajectory"} == {"info"}


def test_a_touchdown_is_no_fault():
    assert not shaking(outcome(new_pipeline(), flight(lambda t: 3 if t < 57 else 50, clips=lambda t: 500 * (t >= 57))))


def test_habitual_clipping_is_information():
    events = outcome(new_pipeline(), flight(20, clips=lambda _: 1))["event"]
    assert [event["severity"] for event in events if event["kind"] == "clipping"] == ["info"]


def test_a_fault_traced_to_one_arm_is_not_reported_again_or_learnt():
    pipeline = new_pipeline()
    pipeline.alarms.raise_(Alarm("thrust_loss", "propulsion.2", "warning", "Motor 2 is weak.", {}))
    assert not shaking(outcome(pipeline, flight(lambda t: 5 if t < 30 else 25)))
    assert not pipeline.memory.baselines.get("frame")


def test_an_earlier_flights_arm_alarm_does_not_hide_new_shaking():
    pipeline = new_pipeline()
    pipeline.alarms.raise_(Alarm("thrust_loss", "propulsion.2", "warning", "Motor 2 is weak.", {}))
    outcome(pipeline, flight(5))
    result = outcome(pipeline, flight(lambda t: 5 if t < 30 else 25, start=100))
    assert [event["id"] for event in result["flight"][0]["events"]] == [alarm["id"] for alarm in shaking(result)] != []


def test_earlier_clipping_does_not_widen_the_limit():
    pipeline = new_pipeline()
    assert not shaking(outcome(pipeline, flight(5, clips=lambda _: 20)))
    assert shaking(outcome(pipeline, flight(5, start=100, clips=lambda t: 100 * (t > 30))))


@pytest.mark.parametrize(
    ("part", "covered"),
    [("vehicle", True), ("frame", True), ("propulsion.2", True), ("propeller.1", True), ("battery", False)],
)
def test_an_accepted_change_becomes_the_new_normal(part, covered):
    pipeline = new_pipeline()
    (alarm,) = shaking(outcome(pipeline, flight(5), flight(20, start=100)))
    assert "accepted" in alarm["message"]
    pipeline.record({"action": "accepted", "part": part})
    assert bool(pipeline.health().alarms) != covered
    assert bool(shaking(outcome(pipeline, flight(20, start=200)))) != covered
    assert shaking(outcome(pipeline, flight(55, start=300)))


def test_false_alarms_stay_within_budget_on_quiet_and_noisy_airframes(tmp_path):
    hours = false_alarms = 0
    for seed, noise in enumerate((0.3, 1.0, 2.5)):
        path = write_tlog(tmp_path / "flight.tlog", Airframe(seed, vibration_multiplier=noise), Flight(seed, 40))
        false_alarms += len(shaking(outcome(new_pipeline(), read_log(path, BridgeOptions()))))
        hours += 40 / 3600
    rng = random.Random(1)
    for usual in (1, 3, 8, 15, 30):
        samples = flight(lambda _, usual=usual: usual * rng.lognormvariate(0, 0.25), seconds=600, hz=2)
        false_alarms += len(shaking(outcome(new_pipeline(), samples)))
        hours += 600 / 3600
    assert false_alarms / hours <= BUDGET_PER_HOUR
