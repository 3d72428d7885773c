import math
import random

import pytest

from edge_agent._config import Config
from edge_agent._pipeline.pipeline import Pipeline
from firmware_bridge._logs import read_log
from firmware_bridge._options import BridgeOptions
from firmware_bridge._samples import Battery, EscReading, Escs, Motion, Outputs, Status, Vehicle
from precompute_server._simulation.scenario import Airframe, Fault, Flight
from precompute_server._simulation.tlog import write_tlog
from tests.support import shared
from tests.support.flying import new_pipeline, outcome

KINDS = ("pack_resistance", "pack_sag", "cell_imbalance", "wiring_resistance", "voltage_sensor")


def circuit(ohm=0.02, cells=6, hz=5, seconds=60, cell_v=lambda t: 4.1 - t / 600, **options):
    """A source behind a known resistance. It takes off at 5 s, and is switched off as it lands."""
    noise = random.Random(1)
    yield Vehicle(0.0, "ardupilot", "4.5.0", 4)
    for step in range(seconds * hz):
        t = step / hz
        if t > options.get("slows_at", math.inf) and step % hz:
            continue
        amps = 20 + 5 * math.sin(t * 0.9) if t >= 5 else 0.5
        volts = cells * cell_v(t) - ohm * amps + noise.gauss(0, 0.01)
        esc_v = volts - options.get("harness_ohm", 0.004) * amps
        if t >= seconds - 1:
            volts, amps = volts / 3, 0.0
        yield Status(t, True, t >= 5)
        yield Motion(t, min(10.0, max(0.0, 2 * (t - 5))))
        yield Outputs(t, (0.45 if t >= 5 else 0.1,) * 4)
        yield Escs(t, (EscReading(voltage_v=esc_v * 1.02),) * 4)
        yield Battery(t, options.get("instance", 0), volts, options.get("amps", amps), options.get("celsius"))


def stepped(t):
    return 4.1 if t < 30 else 3.7


def log(name):
    return read_log(shared(f"flights/{name}"), BridgeOptions())


def fly(*flights):
    """Each flight's battery events and resistance, with a restart between flights."""
    first, results = new_pipeline(), []
    for samples in flights:
        pipeline = Pipeline(first.wear, first.memory, Config())
        pipeline.feed(samples)
        pipeline.finish("end")
        out = outcome(pipeline)
        found = [i for flight in out["flight"] for i in flight["indicators"] if i["component"] == "battery"]
        results.append(([event for event in out["event"] if event["kind"] in KINDS], found[0] if found else None))
    return results


def commentary(results):
    return [[(event["kind"], event["state"]) for event in events] for events, _ in results]


@pytest.fixture
def simulate(tmp_path):
    def samples(airframe, flight):
        write_tlog(tmp_path / "flight.tlog", airframe, flight)
        return list(read_log(tmp_path / "flight.tlog", BridgeOptions()))

    return samples


@pytest.mark.parametrize("options", [{"hz": 1}, {"hz": 400, "seconds": 30}, {"hz": 50, "slows_at": 30}])
def test_a_known_resistance_is_measured_at_any_rate(options):
    [(events, found)] = fly(circuit(**options))
    assert not events
    assert abs(found["value"] - 0.02) < found["sd"] < 0.002


def test_high_resistance_warns_once_a_flight_is_not_learnt_and_clears_in_a_normal_flight():
    results = fly(circuit(), *(circuit(0.07) for _ in range(3)), circuit())
    raised, cleared = ("pack_resistance", "raised"), ("pack_resistance", "cleared")
    assert commentary(results) == [[], [raised], [cleared, raised], [cleared, raised], [cleared]]
    assert results[1][1]["value"] == pytest.approx(0.07, rel=0.05)


def test_cold_or_another_cell_count_explains_a_high_resistance():
    results = fly(circuit(celsius=30), circuit(0.06, celsius=0), circuit(0.07, cells=12))
    assert commentary(results) == [[], [], []]
    assert fly(circuit(celsius=30), circuit(0.06, celsius=30))[1][0]


@pytest.mark.parametrize("options", [{}, {"amps": None}, {"amps": 0.0}, {"amps": 7.0}, {"hz": 1}])
def test_a_step_is_found_with_or_without_current(options):
    [([event], _)] = fly(circuit(cell_v=stepped, **options))
    assert event["kind"] == "pack_sag"
    assert 30 < event["t"] <= 35


def hovering(pack_v, read_v=None, escs=False, amps=True, hz=5, celsius=lambda _: None):
    """The throttle and the current rise as the pack's true voltage falls, to hold the thrust."""
    noise = random.Random(2)
    yield Vehicle(0.0, "ardupilot", "4.5.0", 4)
    for step in range(70 * hz):
        t = step / hz
        volts, load = pack_v(t) + noise.gauss(0, 0.01), (t >= 5) * 16 / pack_v(t)
        yield Status(t, True, t >= 5)
        yield Motion(t, min(10.0, max(0.0, 2 * (t - 5))))
        yield Outputs(t, (max(0.1, 0.45 * load + noise.gauss(0, 0.005)),) * 4)
        if escs:
            yield Escs(t, (EscReading(voltage_v=volts),) * 4)
        read = read_v(t) + noise.gauss(0, 0.01) if read_v else volts
        yield Battery(t, 0, read, 20 * load if amps else None, celsius(t))


def falling(t):
    return 16.0 if t < 40 else 11.0


def last_raised(samples):
    [(events, _)] = fly(samples)
    return [(event["kind"], event["severity"]) for event in events if event["state"] == "raised"][-1:]


@pytest.mark.parametrize("options", [{}, {"escs": True}, {"amps": False}, {"hz": 1}, {"hz": 100}])
def test_a_collapse_is_critical_only_if_the_motors_feel_it(options):
    assert last_raised(hovering(falling, **options)) == [("pack_sag", "critical")]
    assert last_raised(hovering(lambda _: 16.0, falling, **options)) == [("voltage_sensor", "warning")]


def test_a_collapse_that_nothing_can_confirm_is_a_warning():
    samples = (sample for sample in hovering(falling, amps=False) if not isinstance(sample, Outputs))
    assert last_raised(samples) == [("pack_sag", "warning")]


def test_the_plunge_of_an_empty_pack_is_no_collapse():
    assert not last_raised(hovering(lambda t: min(13.4 + 3 * (t < 6), 13.4 - 0.15 * (t - 43))))


def test_coarse_voltage_is_neither_a_step_nor_a_bad_harness():
    samples = circuit(seconds=240, cells=3, ohm=0.01)
    assert not last_raised(
        s._replace(voltage_v=round(s.voltage_v * 2) / 2) if type(s) is Battery else s for s in samples
    )


@pytest.mark.parametrize(
    ("celsius", "severity"),
    [
        (lambda t: 40 + t, "critical"),
        (lambda t: 40 if t < 30 else 90, "warning"),
        (lambda _: 85, "warning"),
        (lambda _: 327, "info"),
    ],
)
def test_a_hot_pack_is_critical_only_if_it_was_seen_to_warm_up(celsius, severity):
    events = outcome(new_pipeline(), hovering(lambda _: 16.0, celsius=celsius))["event"]
    assert [event["severity"] for event in events if event["kind"] == "value_range"][-1] == severity


def test_an_old_alarm_does_not_hide_a_new_fault():
    results = fly(circuit(), circuit(0.07), circuit(cell_v=stepped))
    assert commentary(results)[2] == [("pack_resistance", "cleared"), ("pack_sag", "raised")]


def test_a_second_battery_is_named_and_its_alarm_does_not_outlive_it_for_ever():
    results = fly(circuit(cell_v=stepped, instance=1), *(circuit(seconds=35) for _ in range(5)))
    assert results[0][0][0]["subject"] == "battery 2"
    assert commentary(results)[1:] == [[], [], [], [], [("pack_sag", "cleared")]]


def test_discharge_through_the_knee_is_no_fault():
    def to_empty(t):
        return 4.2 - 0.6 * t / 240 - 0.6 * math.exp((t - 240) / 10)

    assert commentary(fly(circuit(seconds=240, cell_v=to_empty))) == [[]]


def test_a_bad_harness_is_found_against_earlier_flights():
    results = fly(circuit(), circuit(harness_ohm=0.02), circuit())
    assert commentary(results) == [[], [("wiring_resistance", "raised")], [("wiring_resistance", "cleared")]]


@pytest.mark.parametrize(
    ("fault", "kind"),
    [
        (Fault("weak_cell", 25), "cell_imbalance"),
        (Fault("wiring", 25, size=3), "wiring_resistance"),
        (Fault("pack_resistance", 25, size=1.5), "pack_resistance"),
    ],
)
def test_a_simulated_fault_gives_one_alarm(simulate, fault, kind):
    [([event], _)] = fly(simulate(Airframe(1), Flight(1, 55, (fault,))))
    assert event["kind"] == kind
    assert event["t"] > 25
    assert 0 < len(event["evidence"]["series"]["t"]) <= 60


def test_the_indicator_tracks_ageing(simulate):
    new, aged = fly(simulate(Airframe(4), Flight(1, 25)), simulate(Airframe(4, 4, 1.3), Flight(2, 25)))
    assert aged[1]["value"] / new[1]["value"] == pytest.approx(1.3, rel=0.05)


def test_sitl_high_resistance_warns_after_one_healthy_flight():
    results = fly(log("sitl/quad_healthy_aggressive_a.tlog"), log("sitl/quad_battery_highres_a.tlog"))
    assert commentary(results) == [[], [("pack_resistance", "raised")]]


def test_sitl_voltage_step_is_found_within_five_seconds():
    [([event], _)] = fly(log("sitl/quad_battery_sag_a.tlog"))
    assert event["kind"] == "pack_sag"
    assert 0 < event["t"] - 91.16 <= 5


def test_a_real_collapse_is_critical_from_a_fresh_state():
    [(events, _)] = fly(log("real/dronekit/flight.tlog"))
    assert [(e["kind"], e["severity"]) for e in events if e["state"] == "raised"] == [("pack_sag", "critical")]


def test_real_healthy_packs_are_silent():
    for events, found in fly(log("real/quiver/pt1_129.bin"), log("real/quiver/pt1_080.bin")):
        assert not events
        assert 0.016 < found["value"] < 0.023
