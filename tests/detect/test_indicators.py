"""Each indicator follows a known truth in our simulator, and is left out where the telemetry cannot give it."""

import functools
import tempfile
from pathlib import Path

import numpy as np
import pytest

from benchmarks.detection.scoring import fly
from edge_agent._prognostics.history import Measurement, Service
from edge_agent._prognostics.reference import refer
from edge_agent._prognostics.wear import WearState
from firmware_bridge import Battery, Imu, read_log
from precompute_server._simulation.scenario import Airframe, Flight, Telemetry
from precompute_server._simulation.tlog import write_tlog
from tests.support.models import shipped_table

NEW = Airframe(seed=3, pack_capacity_multiplier=0.15)
WORN = Airframe(
    seed=3,
    pack_capacity_multiplier=0.15 * 0.8,
    propeller_loss=(0, 0.15, 0, 0),
    esc_heating=(0, 0, 0.6, 0),
    wiring_multiplier=2.5,
    accel_bias_m_s2=-0.5,
    accel_noise_multiplier=3,
)


@functools.cache
def log(airframe, seed=1, escs="full", **weather):
    with tempfile.TemporaryDirectory() as folder:
        flight, telemetry = Flight(seed, 90, **weather), Telemetry(escs, hygrometer=True)
        return list(read_log(write_tlog(Path(folder, "flight.tlog"), airframe, flight, telemetry)))


def indicators(samples):
    (flight,) = fly(samples).flights
    return {(i.component, i.name): Measurement(i.component, i.name, i.value, i.sd) for i in flight.indicators}


@functools.cache
def measured(*arguments, **weather):
    return indicators(log(*arguments, **weather))


@pytest.mark.parametrize(
    ("part", "name", "ratio", "within"),
    [
        ("battery", "capacity_ah", 0.8, 0.05),
        ("propeller.2", "thrust_coefficient", 0.85 * 1.05, 0.03),  # The biased accelerometer adds 5 % to every arm.
        ("propeller.1", "thrust_coefficient", 1.05, 0.03),
        ("esc.3", "heating_c_a", 1.6, 0.12),
        ("esc.4", "heating_c_a", 1, 0.12),
        ("wiring", "wiring_ohm", 2.5, 0.15),
        ("imu", "accel_noise_m_s2", 3, 0.25),
    ],
)
def test_an_indicator_follows_its_truth(part, name, ratio, within):
    assert measured(WORN, 2)[part, name].value / measured(NEW)[part, name].value == pytest.approx(ratio, rel=within)


def test_absolute_values_lie_within_their_errors():
    new, worn = measured(NEW), measured(WORN, 2)
    drawn_ah = [sample for sample in log(NEW) if isinstance(sample, Battery)][-1].consumed_mah / 1000
    for reading, truth in (
        (new["battery", "capacity_ah"], 1.5),
        (new["battery", "cycles"], drawn_ah / 1.5),
        (new["wiring", "wiring_ohm"], 0.004),
        (worn["imu", "accel_bias_m_s2"], new["imu", "accel_bias_m_s2"].value + 0.5),
    ):
        assert abs(reading.value - truth) < 2 * reading.sd < 0.6 * truth, reading


def test_a_cold_day_in_the_mountains_reads_the_same_at_reference_conditions():
    days = measured(NEW), measured(NEW, 3, ambient_c=-5, pressure_pa=80_000)
    for key, within in (
        (("rotor.1", "power_coefficient"), 0.02),
        (("propeller.1", "thrust_coefficient"), 0.02),
        (("battery", "resistance_ohm"), 0.1),
    ):
        assert abs(days[1][key].value / days[0][key].value - 1) > 0.1
        usual, cold = (refer(day[key], day, {}).value for day in days)
        assert cold == pytest.approx(usual, rel=within), key


def test_a_payload_is_not_wear():
    light, heavy = measured(NEW), measured(NEW, 4, payload=0.25)
    key = ("propeller.1", "thrust_coefficient")
    assert heavy[key].value == pytest.approx(light[key].value / 1.25, rel=0.03)
    loaded, unloaded = (after([light] * 30 + [later] * 30, 5).prognosis().parts for later in (heavy, light))
    for part in loaded:
        assert loaded[part].life_hours[1] == pytest.approx(unloaded[part].life_hours[1], rel=0.3), part


def after(flights, hours, pack=None):
    wear = WearState(shipped_table(), 4)
    wear.apply(Service("pack", "battery", pack=pack))
    for flight in flights:
        wear.advance(hours, {})
        for reading in flight.values():
            wear.apply(reading)
    return wear


@pytest.mark.parametrize(
    ("part", "name", "hours"),
    [
        ("battery", "capacity_ah", 50),
        ("propeller.2", "thrust_coefficient", 200),
        ("esc.3", "heating_c_a", 1000),
        ("wiring", "wiring_ohm", 1000),
        ("imu", "accel_bias_m_s2", 4000),
        ("imu", "accel_noise_m_s2", 4000),
    ],
)
def test_each_indicator_moves_its_part_s_life_and_basis(part, name, hours):
    """The part goes from the new airframe's reading to the worn one's in these hours, far sooner than expected."""
    new, worn = measured(NEW), measured(WORN, 2)

    def at(share):
        return {
            key: r._replace(value=r.value + share * (worn[key].value - r.value) * (key[0] == part))
            for key, r in new.items()
            if key[1] == name
        }

    wear = after(map(at, np.linspace(0, 1, 100) ** 2), hours / 100, "a")
    unmeasured = after([{}] * 100, hours / 100, "a").prognosis().parts[part]
    assert wear.basis(part) == "measured"
    assert wear.prognosis().parts[part].life_hours[1] < 0.6 * unmeasured.life_hours[1]


def test_nothing_is_made_up_without_its_telemetry():
    def names(samples):
        return {name for _, name in indicators(samples)}

    everything = names(log(NEW))
    assert everything - names(log(NEW, escs="rpm")) == {"heating_c_a", "wiring_ohm", "power_coefficient", "power_share"}
    no_current = (s._replace(current_a=None) if isinstance(s, Battery) else s for s in log(NEW))
    assert everything - names(no_current) >= {"capacity_ah", "cycles", "wiring_ohm", "resistance_ohm"}
    never_at_rest = (s for s in log(NEW) if not (isinstance(s, Imu | Battery) and s.t < 10))
    assert everything - names(never_at_rest) >= {"accel_bias_m_s2", "accel_noise_m_s2", "capacity_ah", "cycles"}
    assert "capacity_ah" not in names(s for s in log(NEW) if s.t < 60)
