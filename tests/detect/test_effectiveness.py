"""The motor estimator, against vehicles whose commands come from solving their real balance of forces."""

import math

import numpy as np
import pytest
from scipy import integrate, stats

from edge_agent._detectors.estimators.attribution import Faults, Innocent, log_odds
from firmware_bridge import Attitude, EscReading, Escs, Imu, Motion, Outputs, Status, Vehicle
from firmware_bridge._normalise.frames import layout
from tests.support.flying import new_pipeline, outcome, warnings

FRAMES = {"QUAD/X": 4, "QUAD/PLUS": 4, "TRI": 3, "HEXA/X": 6, "OCTA/X": 8, "OCTAQUAD/X": 8, "Y6/Y6B": 6}


def flight(frame="QUAD/X", weak=None, load=None, drag=None, seconds=60, hz=10, noise=0.004, told=True, seed=1):
    """Each of these is a function of time: `weak` gives effectiveness by motor, `load` the weight and where it hangs
    (forward, right), and `drag` the airflow's force in g, which also tips the vehicle."""
    rotors, random = layout("ardupilot", {}, frame, FRAMES[frame]), np.random.default_rng(seed)
    motors = [number for number, rotor in enumerate(rotors, 1) if rotor]
    mixer = np.array([(1, *rotor) for rotor in rotors if rotor])
    yield Vehicle(0, "ardupilot", "4.5.0", len(motors), True, None, rotors if told else (), 0.0, 1.0)
    for step in range(seconds * hz):
        t = step / hz
        health = np.array([(weak(t) if weak else {}).get(motor, 1.0) for motor in motors])
        (weight, forward, right), (x, y) = load(t) if load else (1, 0, 0), drag(t) if drag else (0, 0)
        needed = weight * np.array([1, forward + 0.55 * x, right + 0.55 * y, 0])
        needed[1:] += random.normal(0, noise * math.sqrt(hz), 3) * [1, 1, 2 * mixer[:, 3].any()]
        # The autopilot can only ask along its mixer's columns. It winds up until the real forces balance.
        asked = mixer @ np.linalg.lstsq(mixer.T * health @ mixer, needed, rcond=None)[0]
        commands = dict(zip(motors, np.sqrt(np.clip(asked * len(motors) * 0.25, 0, 1)), strict=True))
        yield Status(t, True, True)
        yield Motion(t, min(2 * t, 10), 2.0 * (t < 5))
        yield Imu(t, 0, tuple(9.81 * np.array([x, y, -1]) + random.normal(0, 0.05, 3)), None)
        yield Attitude(t, -y + random.normal(0, 0.01), x + random.normal(0, 0.01), 0.0)
        yield Outputs(t, tuple(commands.get(number) for number in range(1, len(rotors) + 1)))
    yield Status(seconds, False, False)


def flown(*streams, pipeline=None):
    out = outcome(pipeline or new_pipeline(), *streams)
    found = {i["component"]: i for i in out["flight"][-1]["indicators"] if i["name"] == "effectiveness"}
    return [e for e in warnings(out["event"]) if e["component"].startswith("propulsion")], found, out["event"]


@pytest.mark.parametrize("frame", FRAMES)
def test_each_frames_weak_motor_is_named_and_measured(frame):
    [alarm], found, _ = flown(flight(frame, weak=lambda t: {2: 0.75 if t > 30 else 1}, noise=0.002))
    assert (alarm["component"], 30 < alarm["t"] <= 38) == ("propulsion.2", True)
    assert found["propulsion.2"]["value"] == pytest.approx(0.75, abs=2 * found["propulsion.2"]["sd"])
    assert min(found, key=lambda name: found[name]["value"]) == "propulsion.2"
    assert len(found) == FRAMES[frame]


@pytest.mark.parametrize("frame", ["QUAD/PLUS", "HEXA/X", "OCTAQUAD/X"])
def test_a_frame_that_is_not_told_is_worked_out(frame):
    [alarm], _, _ = flown(flight(frame, weak=lambda t: {3: 0.7 if t > 30 else 1}, told=False))
    assert alarm["component"] == "propulsion.3"


@pytest.mark.parametrize("hz", [1, 10, 100])
def test_a_fade_is_found_in_shifting_wind_and_the_wind_alone_is_not(hz):
    def drag(t):
        return 0.2 * math.cos(t / 9), 0.2 * math.sin(t / 13)

    assert not flown(flight(drag=drag, seconds=90, hz=hz, noise=0.01))[0]
    [alarm], _, _ = flown(
        flight(weak=lambda t: {4: 1 - max(t - 45, 0) / 100}, drag=drag, seconds=90, hz=hz, noise=0.01)
    )
    assert (alarm["component"], 45 < alarm["t"] < 85) == ("propulsion.4", True)


@pytest.mark.parametrize("load", [(1, 0.1, 0.1), (1.25, 0.08, 0.08), (0.75, -0.1, 0.05), (1.3, 0, 0)])
def test_a_load_that_moves_or_is_picked_up_is_no_fault(load):
    alarms, _, events = flown(flight(load=lambda t: load if t > 30 else (1, 0, 0)))
    assert not alarms
    assert any(event["kind"] == "balance_shift" for event in events) == any(load[1:])


def test_a_fast_descent_of_an_unbalanced_vehicle_is_no_fault():
    def descending(sample):
        if not (isinstance(sample, Outputs) and 40 < sample.t < 55):
            return sample
        return sample._replace(motors=tuple(command - 0.19 for command in sample.motors))

    assert not flown(map(descending, flight(weak=lambda t: {4: 1.6}, seconds=70)))[0]


def test_a_motor_that_weakens_after_a_load_was_picked_up_is_still_found():
    stream = flight(load=lambda t: (1.25, 0.08, 0.08) if t > 20 else (1, 0, 0), weak=lambda t: {2: 1 - 0.3 * (t > 50)})
    assert [alarm["component"] for alarm in flown(stream)[0]] == ["propulsion.2"]


def test_between_flights_a_moved_battery_is_no_fault_and_a_weak_motor_is():
    pipeline, flights = new_pipeline(), iter(range(100))

    def next_flight(**how):
        start = 100 * (number := next(flights))
        return flown((s._replace(t=s.t + start) for s in flight(seconds=30, seed=number, **how)), pipeline=pipeline)

    assert not any(next_flight()[0] for _ in range(3))
    alarms, found, _ = next_flight(weak=lambda t: {1: 0.7})
    assert [(alarm["component"], alarm["evidence"]["against"]) for alarm in alarms] == [
        ("propulsion.1", "earlier flights")
    ]
    assert found["propulsion.1"]["value"] == pytest.approx(0.7, abs=0.1)
    assert [event["state"] for event in next_flight()[2] if event["kind"] == "thrust_loss"] == ["cleared"]
    assert not next_flight(load=lambda t: (1, 0.08, 0.08))[0]


def test_a_fade_that_goes_on_until_the_motor_is_near_full_throttle_means_land():
    alarms = flown(flight(weak=lambda t: {3: max(1 - max(t - 30, 0) / 70, 0.3)}, seconds=90))[0]
    assert [(alarm["component"], alarm["severity"]) for alarm in alarms] == [
        ("propulsion.3", "warning"),
        ("propulsion.3", "critical"),
    ]


def test_a_slight_fault_does_not_hide_a_grave_one():
    stream = flight(weak=lambda t: {2: 1 - 0.12 * (t > 25), 3: 1 - 0.45 * (t > 60)}, seconds=75, noise=0.001)
    assert [alarm["component"] for alarm in flown(stream)[0]] == ["propulsion.2", "propulsion.3"]


def test_a_tricopter_whose_layout_is_not_told_is_still_measured():
    assert len(flown(flight("TRI", told=False))[1]) == 3


def with_rpm(stream, rpm):
    for sample in stream:
        yield sample
        if isinstance(sample, Outputs):
            speeds = (rpm(sample.t, motor, 9000 * command**0.8) for motor, command in enumerate(sample.motors, 1))
            yield Escs(sample.t, tuple(map(EscReading, speeds)))


def test_a_vehicle_that_is_lopsided_by_design_warns_until_that_is_accepted():
    def lopsided(start):
        stream = with_rpm(
            flight(weak=lambda t: {3: 0.6}, seconds=30), lambda t, motor, rpm: rpm * (1 - 0.2 * (motor == 3))
        )
        return flown((sample._replace(t=sample.t + start) for sample in stream), pipeline=pipeline)[0]

    pipeline = new_pipeline()
    assert [alarm["evidence"]["against"] for alarm in lopsided(0)] == ["the other motors"]
    pipeline.record({"action": "accepted", "part": "vehicle"})
    assert lopsided(100) == lopsided(200) == []


@pytest.mark.parametrize("since", [0, 20])
def test_an_rpm_that_reads_zero_while_the_vehicle_flies_on_is_no_stopped_motor(since):
    heavy = flight(load=lambda t: (1, 0.2, 0.2), seconds=40)
    assert not flown(with_rpm(heavy, lambda t, motor, rpm: rpm * (motor != 1 or t < since)))[0]


def test_the_odds_are_those_of_numerical_integration():
    change, sd, pattern = np.array([0.05, -0.04, 0.07]), np.array([0.01, 0.02, 0.015]), np.array([1.0, -1, 1])
    faults = Faults(pattern.reshape(1, 1, 1, 3), np.ones(1), np.full(3, 0.1), np.geomspace(0.01, 0.3, 400))
    innocent = Innocent(np.array([[1, 0.01]]), np.array([[0, 0, 0], [0.06, 0.06, 0]]))

    def density(misses, extra):
        return stats.t.pdf(misses, 8, scale=np.hypot(sd, extra)).prod()

    guilty = integrate.quad(lambda q: density(change - q * pattern, 0.1 * q) / q, 0.01, 0.3)[0] / math.log(30)
    sound = density(change, 0) + 0.01 * density(change, innocent.freedoms[1])
    assert log_odds(change[None], sd[None] ** 2, faults, innocent)[0, 0] == pytest.approx(
        math.log(guilty / sound), abs=0.01
    )


def jolt(times, rpm=None, rate=0.0, eased=False):
    """A hover in which motor 4's command jumps for 0.3 s at each of these times. It is at the rear right."""
    for sample in flight(seconds=40, noise=0.001):
        jumping = any(0 <= sample.t - t < 0.3 for t in times)
        if isinstance(sample, Attitude):
            sample = sample._replace(rates_rad_s=(rate * jumping, rate * jumping, 0.0))
        if isinstance(sample, Outputs):
            if jumping or (eased and any(0 < t - sample.t < 0.3 for t in times)):
                sample = sample._replace(motors=(0.5, 0.5, *((0.2, 0.85) if jumping else (0.7, 0.3))))
            if rpm is not None:
                yield Escs(sample.t, tuple(EscReading(rpm if jumping and n == 3 else 5000.0) for n in range(4)))
        yield sample


@pytest.mark.parametrize("signs", [{"rpm": 2200.0}, {"rate": 1.5}])
def test_a_dropout_warns_and_a_second_one_means_land(signs):
    alarms = flown(jolt([20, 30], **signs))[0]
    assert [(a["component"], a["severity"]) for a in alarms] == [
        ("propulsion.4", "warning"),
        ("propulsion.4", "critical"),
    ]
    assert alarms[0]["t"] < 20.5


@pytest.mark.parametrize("signs", [{}, {"rate": -1.5}, {"rate": 1.5, "eased": True}, {"rate": 1.5, "rpm": 6500.0}])
def test_a_sharp_manoeuvre_is_no_dropout(signs):
    assert not flown(jolt([20, 30], **signs))[0]
