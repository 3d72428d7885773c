import math

import pytest

from edge_agent._config import read_config
from firmware_bridge import InputError
from firmware_bridge._logs import read_log
from firmware_bridge._options import BridgeOptions
from firmware_bridge._samples import Attitude, Battery, Environment, Escs, LinkState, Outputs, Status
from tests.support import ROOT, shared


def samples(tmp_path, text, options=None):
    (tmp_path / "log.txt").write_text(text, encoding="utf-8")
    return list(read_log(tmp_path / "log.txt", options or BridgeOptions()))


def of(kind, found):
    return [sample for sample in found if isinstance(sample, kind)]


def test_names_carry_motors_and_units(tmp_path):
    header = (
        "Time (ms);PWM[0];PWM[1];rpm_1;ESC 1 current [mA];esc1_temp (°F);Voltage_mV;roll_deg;pitch_deg;yaw_rad;notes"
    )
    found = samples(
        tmp_path, f"{header}\n5000;1000;1000;0;0;68;16000;0;0;0;x\n5500;1500;1250;4000;2500;104;15500;90;0;1,5;"
    )
    assert of(Outputs, found)[1] == Outputs(0.5, (0.5, 0.25))
    assert of(Escs, found)[1].motors[0][:4] == pytest.approx((4000, None, 2.5, 40))
    assert of(Battery, found)[1].voltage_v == 15.5
    assert of(Attitude, found)[1][:4] == pytest.approx((0.5, math.pi / 2, 0, 1.5))
    assert [status.armed for status in of(Status, found)] == [False, True]


def test_damaged_rows_are_skipped_and_reported(tmp_path):
    found = samples(tmp_path, "t,command1\n0,0.5\n1,oops\n2,0.5\n3,0.5,9\n4,0.5\n")
    assert [sample.t for sample in of(Outputs, found)] == [0, 2, 4]
    assert "2 damaged rows" in of(LinkState, found)[0].problem


@pytest.mark.parametrize(
    ("text", "complaint"),
    [("t,motor1\n0,1500\n", "state its unit"), ("timestamp,rpm1\n0,1\n", "time column"), ("t,rpm1\n", "no rows")],
)
def test_units_are_not_guessed(tmp_path, text, complaint):
    with pytest.raises(InputError, match=complaint):
        samples(tmp_path, text)


def test_a_mapping_names_any_columns(tmp_path):
    (tmp_path / "map.toml").write_text(
        '[csv]\ntime = { column = "Tick", unit = "us" }\ncommand = { columns = ["B", "A"], range = [48, 2048] }'
    )
    options = read_config(tmp_path / "map.toml").bridge
    assert of(Outputs, samples(tmp_path, "tick,a,b\n0,48,48\n2e6,548,1048", options))[1] == Outputs(
        2, pytest.approx((0.5, 0.25))
    )
    with pytest.raises(InputError, match="has no column 'b'"):
        samples(tmp_path, "tick,a\n0,48", options)


def test_a_real_crazyflie_log_reads_alike_by_name_and_by_mapping():
    log = shared("flights/real/crazypad/normal_flight/E8_log00.csv")
    named = list(read_log(log, BridgeOptions()))
    assert named == list(read_log(log, read_config(ROOT / "examples/crazyflie.toml").bridge))
    assert of(Battery, named)[0].voltage_v == pytest.approx(3.811)
    assert 0.5 < of(Outputs, named)[1000].motors[0] < 0.9


def test_pressure_states_its_unit(tmp_path):
    found = samples(tmp_path, "time,voltage,pressure_hpa\n0,16,861.5\n1,16,0")
    assert [sample.pressure_pa for sample in of(Environment, found)] == [86150]
