import math
import random

import pytest
from pymavlink.dialects.v20 import ardupilotmega

from benchmarks.detection.recorded import scaled_current
from edge_agent import Event
from edge_agent._daemon.pilot import PilotTexts
from edge_agent._pipeline.memory import Memory
from firmware_bridge._options import BridgeOptions
from firmware_bridge._protocols.mavlink.session import MavlinkSession
from firmware_bridge._samples import EscReading, Escs, Motion, Outputs, Status, Text, Vehicle
from precompute_server._simulation.scenario import Airframe, Fault
from tests.support.flying import fly, hover, new_pipeline, outcome, warnings
from tests.support.simulated import simulated


def named(run):
    return [(event["component"], event["severity"]) for event in run]


def commanded(commands_at, seconds, hz=10, in_air=True):
    noise = random.Random(1)
    yield Vehicle(0, "ardupilot", "4.5.0", 4)
    for step in range(seconds * hz):
        t = step / hz
        yield Status(t, True, in_air)
        yield Motion(t, min(t, 10) * in_air)
        yield Outputs(t, tuple(command + noise.gauss(0, 0.004) for command in commands_at(t)))


@pytest.mark.parametrize(
    ("kind", "size", "escs", "severity"),
    [
        ("bearing", 0.3, "full", "warning"),
        ("propeller", 0.35, "full", "warning"),
        ("esc", 0.15, "rpm", "warning"),
        ("dead_motor", 1, "full", "critical"),
        ("dead_motor", 1, "none", "critical"),
    ],
)
def test_one_fault_gives_one_alarm_on_its_arm(kind, size, escs, severity):
    run = fly(simulated(Fault(kind, 30, 5, size), escs=escs, airframe=Airframe(seed=3, motors=6)))
    assert named(run) == [("propulsion.5", severity)]
    assert 30 < run[0]["t"] < 35
    assert run[0]["evidence"]["series"]["t"][-1] == pytest.approx(run[0]["t"], abs=0.2)


def test_an_alarm_that_names_the_arm_replaces_one_for_vibration():
    memory = Memory("test")
    fly(simulated(Fault("propeller", 30, 2, 0.25)), memory)
    assert [alarm.component for alarm in memory.alarms.values() if alarm.severity != "info"] == ["propulsion.2"]


@pytest.mark.parametrize("hz", [1, 4, 50, 400])
def test_any_stream_rate_will_do(hz):
    run = fly(commanded(lambda t: (0.5, 0.46, 0.55 + 0.1 * (t > 40), 0.5), 50, hz))
    assert named(run) == [("propulsion.3", "warning")]


def test_a_stream_that_slows_in_flight_is_no_anomaly():
    counts = {}

    def kept(sample):
        counts[type(sample)] = count = counts.get(type(sample), 0) + 1
        return sample.t < 25 or isinstance(sample, Status | Vehicle) or count % 12 == 0

    assert not fly(filter(kept, simulated()))


def test_a_fault_from_take_off_is_found_against_earlier_flights_and_cleared_after_repair():
    memory = Memory("test")
    assert not fly(simulated(seed=1), memory)
    learnt = str(memory.baselines["propulsion.2"])
    assert named(fly(simulated(Fault("bearing", 0, 2, 0.3), seed=2), memory)) == [("propulsion.2", "warning")]
    assert named(fly(simulated(Fault("bearing", 0, 2, 0.3), seed=3), memory)) == [("propulsion.2", "warning")]
    assert [alarm.component for alarm in memory.alarms.values() if alarm.severity != "info"] == ["propulsion.2"]
    assert str(memory.baselines["propulsion.2"]) == learnt
    assert not fly(simulated(seed=1), memory)
    assert not [alarm for alarm in memory.alarms.values() if alarm.severity != "info"]


def test_slow_drift_is_not_absorbed():
    memory = Memory("test")
    flights = (fly(scaled_current(simulated(seconds=15), 0, 1, 1.012**number), memory) for number in range(25))
    assert next(named(run) for run in flights if run) == [("propulsion.1", "warning")]


def test_a_payload_shift_is_only_information():
    pipeline = new_pipeline()
    shifted = commanded(lambda t: (0.56, 0.44, 0.5, 0.5) if t > 20 else (0.5,) * 4, 60)
    events = outcome(pipeline, shifted, [Status(60, False)])["event"]
    assert [(event["kind"], event["severity"]) for event in events] == [
        ("balance_shift", "info"),
        ("asymmetry", "info"),
    ]
    assert "cannot be told apart" in events[0]["message"]


@pytest.mark.parametrize("reported", [False, True, None])
def test_a_bench_run_raises_nothing_and_teaches_nothing(reported):
    def bench():
        yield Status(0, False, False)
        for step in range(1, 600):
            t = step / 10
            yield Status(t, True, reported)
            yield Motion(t, 0.05 * (step % 3), 0)
            yield Outputs(t, (0.5, 0.5, 0.5, 0.5 + t / 150))
            yield Escs(t, tuple(EscReading(rpm + step % 7) for rpm in (9000, 13000, 9500, 11000)))

    memory = Memory("test")
    assert not fly(bench(), memory)
    assert not any(values for notes in memory.baselines.values() for values in notes.values())


def test_a_silent_esc_is_a_telemetry_fault_and_not_a_stall():
    run = fly(simulated(Fault("esc_dropout", 25, 2)))
    assert [(event["component"], event["kind"]) for event in run] == [("esc.2", "esc_dropout")]


def test_missed_replies_raise_nothing():
    def patchy(number, sample):
        lost = isinstance(sample, Escs) and number % 11 == 0
        return sample._replace(motors=(None, *sample.motors[1:])) if lost else sample

    assert not fly(patchy(*item) for item in enumerate(simulated()))


def test_an_esc_hotter_than_its_load_explains():
    def heated(sample):
        if not isinstance(sample, Escs):
            return sample
        first = sample.motors[0]._replace(temperature_c=45 + sample.t / 2, faults=())
        return sample._replace(motors=(first, *sample.motors[1:]))

    assert [(e["component"], e["kind"]) for e in fly(map(heated, hover(0, 70)))] == [("esc.1", "esc_heat")]


def test_checks_that_cannot_run_are_reported():
    off = outcome(new_pipeline(), simulated(escs="none"))["health"][20]["checks_off"]
    assert "rotor_power" in off
    assert "thrust_loss" not in off


def test_the_autopilots_warnings_are_passed_on_once_and_are_not_ours():
    texts = [Text(5, 4, "Battery 1 is low 10.20V"), Text(5, 4, "Battery 1 is low 10.11V"), Text(5, 6, "Mode changed")]
    out = outcome(new_pipeline(), hover(0, 5), texts, hover(5, 40))
    assert [(e["component"], e["state"]) for e in out["event"]] == [("autopilot", "raised"), ("autopilot", "cleared")]
    assert not warnings(out["event"])
    assert out["health"][10]["state"] == "ok"


def test_pilot_texts_are_spaced_put_critical_first_and_are_real_mavlink():
    pilot = PilotTexts()
    for number, severity in enumerate(["warning", "warning", "info", "critical"], 1):
        what = {"kind": "motor_stopped", "component": f"propulsion.{number}", "message": "", "evidence": {}}
        pilot.hear(Event(id=str(number), seq=number, time=None, t=0, state="raised", severity=severity, **what))
    sent = {t: text for t in range(40) if (text := pilot.due(t))}
    assert list(sent) == [0, 10, 20]

    autopilot = ardupilotmega.MAVLink(None, 1, 1)
    session = MavlinkSession(115200, BridgeOptions())
    session.receive(0, autopilot.heartbeat_encode(2, 3, 0, 0, 4).pack(autopilot))
    session.say(*sent[0])
    [text] = [message for message in autopilot.parse_buffer(session.to_send(0.1)) if message.get_type() == "STATUSTEXT"]
    assert (text.severity, text.text) == (2, "Rotorwatch: LAND motor 4: motor stopped")


def test_a_gusty_day_is_not_judged_by_the_limits_of_a_still_one():
    def gusty(t):
        return tuple(0.5 + 0.03 * math.sin(t / (1.1 + n) + n) + 0.08 * (n == 2 and 40 < t < 60) for n in range(4))

    memory = Memory("test")
    assert not fly(commanded(lambda t: (0.5,) * 4, 20, hz=4), memory)
    assert not fly(commanded(gusty, 90, hz=4), memory)
