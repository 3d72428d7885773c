"""The simulator as a receiver sees it: every figure here is decoded from its frames by pymavlink."""

from collections import defaultdict
from functools import cache

import numpy as np
import pytest
from pymavlink.dialects.v20 import ardupilotmega as mavlink

from firmware_bridge._errors import InputError
from precompute_server._simulation.scenario import Airframe, Fault, Flight, Telemetry
from precompute_server._simulation.tlog import frames, write_tlog

ONSET_S = 10


class Log:
    def __init__(self, airframe, flight, telemetry):
        parser = mavlink.MAVLink(None)
        self.messages = defaultdict(list)
        for t, frame in frames(airframe, flight, telemetry):
            message = parser.decode(bytearray(frame))
            self.messages[message.get_type()].append((t, message))

    def field(self, kind, name, start=ONSET_S + 2, end=20):
        return np.array([getattr(message, name) for t, message in self.messages[kind] if start <= t < end], float)

    def esc(self, name, **window):
        return self.field("ESC_TELEMETRY_1_TO_4", name, **window)

    def commands(self, motors=4):
        return np.array([self.field("SERVO_OUTPUT_RAW", f"servo{n + 1}_raw").mean() - 1000 for n in range(motors)])

    def power_coefficient(self):
        return (self.esc("voltage") * self.esc("current") / self.esc("rpm") ** 3).mean(axis=0)

    def cells_v(self, **window):
        return self.field("BATTERY_STATUS", "voltages", **window)[:, :6] / 1000

    def pack_ohm(self):
        volts, amps = self.cells_v(start=0).sum(axis=1), self.field("BATTERY_STATUS", "current_battery", start=0) / 100
        return -np.polyfit(np.diff(amps), np.diff(volts), 1)[0]

    def vibration(self):
        return self.field("VIBRATION", "vibration_z").mean()


@cache
def fly(*faults, escs="full", seed=0, **airframe):
    return Log(Airframe(**airframe), Flight(seed, duration_s=25, faults=faults), Telemetry(escs))


def read_tlog(path):
    with path.open("rb") as log:
        while stamp := log.read(8):
            start = log.read(2)
            frame = bytearray(start + log.read(start[1] + 10))
            yield int.from_bytes(stamp, "big") / 1e6, mavlink.MAVLink(None).decode(frame)


def test_a_log_holds_a_whole_flight_that_pymavlink_reads(tmp_path):
    path = write_tlog(tmp_path / "a.tlog", Airframe(), Flight(duration_s=20), Telemetry(hygrometer=True))
    records = list(read_tlog(path))
    messages = [message for _, message in records]
    assert len({message.get_type() for message in messages}) == 16
    assert [message.get_seq() for message in messages] == [n % 256 for n in range(len(messages))]
    armed = [bool(message.base_mode & 128) for message in messages if message.get_type() == "HEARTBEAT"]
    assert (armed[0], any(armed), armed[-1]) == (False, True, False)
    in_air = [unix_s for unix_s, message in records if getattr(message, "landed_state", None) == 2]
    assert in_air[-1] - in_air[0] == pytest.approx(20, abs=2)


def test_seeds_fix_every_byte():
    def log(airframe, flight):
        return list(frames(Airframe(airframe), Flight(flight, duration_s=5)))

    assert log(1, 1) == log(1, 1)
    assert log(1, 2) != log(1, 1) != log(2, 1)


def test_asymmetry_belongs_to_the_airframe_not_the_flight():
    first, second = fly().power_coefficient(), fly(seed=1).power_coefficient()
    assert first.max() / first.min() > 1.05
    assert second == pytest.approx(first, rel=0.05)


def test_the_escs_draw_what_the_pack_gives_at_a_believable_efficiency():
    log = fly()
    pack_w = (log.cells_v().sum(axis=1) * log.field("BATTERY_STATUS", "current_battery")).mean() / 100
    assert (log.esc("voltage") * log.esc("current")).sum(axis=1).mean() / 1e4 == pytest.approx(pack_w, rel=0.1)
    # Momentum theory for four 15-inch discs that lift 1 kg each.
    ideal_w = 4 * 9.81**1.5 / np.sqrt(2 * 1.225 * np.pi * 0.1905**2)
    assert 0.35 < ideal_w / pack_w < 0.65


def test_a_bearing_costs_power_on_its_own_motor_at_the_same_rpm():
    log = fly(Fault("bearing", ONSET_S, 3, 0.32))
    assert log.power_coefficient() / fly().power_coefficient() == pytest.approx([1, 1, 1.35, 1], abs=0.03)
    assert log.esc("rpm").mean(axis=0) == pytest.approx(fly().esc("rpm").mean(axis=0), rel=0.005)
    assert np.array_equal(log.esc("current", start=0, end=ONSET_S), fly().esc("current", start=0, end=ONSET_S))


def test_a_ramp_reaches_half_its_size_half_way():
    ratio = fly(Fault("bearing", 6, 1, 0.4, ramp_s=20)).power_coefficient() / fly().power_coefficient()
    assert ratio[0] == pytest.approx(1.22, abs=0.03)


def test_a_damaged_propeller_spins_faster_and_shakes():
    log = fly(Fault("propeller", ONSET_S, 2, 0.2))
    assert log.esc("rpm")[:, 1].mean() / fly().esc("rpm")[:, 1].mean() == pytest.approx(0.8**-0.5, abs=0.02)
    assert log.vibration() > 2 * fly().vibration()


def test_a_faulty_esc_needs_more_command_for_the_same_rpm_and_runs_hot():
    log = fly(Fault("esc", ONSET_S, 1, 0.2))
    assert log.commands() / fly().commands() == pytest.approx([1.25, 1, 1, 1], abs=0.01)
    assert log.esc("temperature")[-1, 0] > fly().esc("temperature")[-1, 0] + 3


def test_a_dead_motor_brings_a_quadcopter_down():
    log = fly(Fault("dead_motor", ONSET_S, 3))
    assert not log.esc("rpm", start=ONSET_S + 0.2)[:, 2].any()
    assert log.field("EXTENDED_SYS_STATE", "landed_state", start=ONSET_S + 3).max() == 1
    assert log.field("VIBRATION", "clipping_0").max() > 0


@pytest.mark.parametrize("motors", [6, 8])
def test_larger_frames_fly_on_without_one_motor(motors):
    log = fly(Fault("dead_motor", ONSET_S, 5), motors=motors)
    assert log.field("GLOBAL_POSITION_INT", "relative_alt").min() > 5000
    assert log.commands(motors)[4] == pytest.approx(950, abs=5)
    reporting = log.field("ESC_TELEMETRY_5_TO_8", "voltage").any(axis=0)
    assert reporting.sum() == motors - 4


def test_a_silent_esc_keeps_its_last_values_but_for_rpm():
    log = fly(Fault("esc_dropout", ONSET_S, 4))
    for name in ("count", "current"):
        assert list(np.ptp(log.esc(name), axis=0) > 0) == [True, True, True, False]
    assert log.esc("current")[0, 3] > 0
    assert not log.esc("rpm")[:, 3].any()


def test_pack_and_wiring_faults_differ_in_where_the_voltage_is_lost():
    def wiring_drop_v(log):
        return log.cells_v().sum(axis=1).mean() - log.esc("voltage").mean() / 100

    pack, wiring = fly(Fault("pack_resistance", size=1)), fly(Fault("wiring", size=10))
    assert fly().pack_ohm() == pytest.approx(0.018, rel=0.25)
    assert pack.pack_ohm() / fly().pack_ohm() == pytest.approx(2, rel=0.1)
    assert wiring.pack_ohm() == pytest.approx(fly().pack_ohm(), rel=0.1)
    assert wiring_drop_v(pack) == pytest.approx(wiring_drop_v(fly()), abs=0.02)
    assert wiring_drop_v(wiring) > wiring_drop_v(fly()) + 0.5


def test_a_weak_cell_sags_alone():
    cells = np.sort(fly(Fault("weak_cell", size=0.3)).cells_v().mean(axis=0))
    assert cells[1] - cells[0] > 0.15
    assert cells[-1] - cells[1] < 0.03


def test_a_frozen_imu_repeats_itself_while_the_second_goes_on():
    log = fly(Fault("frozen_imu", ONSET_S))
    assert np.ptp(log.field("RAW_IMU", "zacc")) == 0 < np.ptp(log.field("SCALED_IMU2", "zacc"))
    assert log.field("SCALED_IMU2", "zacc").mean() == pytest.approx(-1000, abs=50)


def test_ageing_shows_in_the_three_indicators():
    old = fly(pack_resistance_multiplier=1.5, rotor_friction=(0, 0.1, 0, 0), vibration_multiplier=2)
    assert old.pack_ohm() / fly().pack_ohm() == pytest.approx(1.5, rel=0.1)
    assert old.power_coefficient() / fly().power_coefficient() == pytest.approx([1, 1.11, 1, 1], abs=0.02)
    assert old.vibration() / fly().vibration() == pytest.approx(2, rel=0.1)


def test_a_vibration_fault_multiplies_the_level():
    assert fly(Fault("vibration", ONSET_S, size=3)).vibration() / fly().vibration() == pytest.approx(4, rel=0.02)


def test_poorer_telemetry_leaves_out_what_the_hardware_lacks():
    assert not fly(escs="none").messages["ESC_TELEMETRY_1_TO_4"]
    log = fly(escs="rpm")
    assert log.esc("rpm").all()
    assert not any(log.esc(name).any() for name in ("voltage", "current", "temperature", "count"))


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: Airframe(motors=5), "4, 6 or 8"),
        (lambda: Airframe(rotor_friction=(0.1,)), "one value per motor"),
        (lambda: Flight(duration_s=float("nan")), "at least 5 s"),
        (lambda: Fault("rust"), "choose from propeller"),
        (lambda: Fault("bearing"), "takes a motor"),
        (lambda: Fault("propeller", motor=1, size=1), "below 1"),
        (lambda: fly(Fault("bearing", motor=5)), "choose 1 to 4"),
    ],
)
def test_an_impossible_scenario_is_refused(build, words):
    with pytest.raises(InputError, match=words):
        build()
