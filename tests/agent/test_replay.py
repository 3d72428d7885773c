import json
import os
import threading

import pytest

from edge_agent._cli import main
from precompute_server._simulation.autopilot import Autopilot
from precompute_server._simulation.scenario import Airframe, Flight, Telemetry
from precompute_server._simulation.serial_port import SerialPort
from precompute_server._simulation.tlog import write_tlog


def hours(state, capsys):
    capsys.readouterr()
    assert main(["status", "--state", str(state), "--json"]) == 0
    return json.loads(capsys.readouterr().out)["flight_hours"]


@pytest.fixture
def logs(tmp_path):
    folder = tmp_path / "logs"
    folder.mkdir()
    for number in (9, 10):
        write_tlog(folder / f"flight{number}.dat", Airframe(seed=1), Flight(seed=number, duration_s=20))
    (folder / "notes.txt").write_text("Windy.")
    return folder


def test_a_folder_builds_history_and_each_log_counts_once(logs, tmp_path, capsys, caplog):
    state = tmp_path / "state"
    assert main(["replay", str(logs), "--state", str(state)]) == 0
    assert [line.split(":")[0] for line in capsys.readouterr().out.splitlines()[-2:]] == ["flight9.dat", "flight10.dat"]
    assert "notes.txt" in caplog.text
    once = hours(state, capsys)
    assert once * 3600 > 40
    (logs / "flight9.dat").rename(logs / "renamed.tlog")
    assert main(["replay", str(logs), "--state", str(state)]) == 0
    assert capsys.readouterr().out.count("counted already") == 2
    assert hours(state, capsys) == once


def test_a_log_that_fails_half_way_leaves_nothing_behind(logs, tmp_path, capsys):
    rows = [f"{t},0.5" for t in range(3000)] + ["?,?"] * 4000
    (logs / "bad.csv").write_text("t,command1\n" + "\n".join(rows))
    assert main(["replay", str(logs / "bad.csv"), "--state", str(tmp_path / "state")]) == 2
    assert hours(tmp_path / "state", capsys) == 0


def test_a_truncated_log_gives_what_it_has_and_says_so(logs, capsys):
    log = logs / "flight9.dat"
    os.truncate(log, log.stat().st_size * 3 // 4 + 1)
    assert main(["replay", str(log), "--json"]) == 0
    payloads = [json.loads(line)["payload"] for line in capsys.readouterr().out.splitlines()]
    assert [payload["severity"] for payload in payloads if payload.get("kind") == "damaged_log"] == ["info"]
    assert payloads[-1]["flight_hours"] > 0


def test_an_empty_folder_is_bad_input(tmp_path, capsys):
    assert main(["replay", str(tmp_path)]) == 2
    assert "no flight log" in capsys.readouterr().err


def test_doctor_measures_rates_and_names_the_missing_parameters(capsys):
    serial_port = SerialPort(Autopilot(Airframe(seed=1, motors=6), Flight(seed=1), Telemetry(escs="none")))
    stop = threading.Event()
    player = threading.Thread(target=serial_port.play, args=(3, stop))
    player.start()
    try:
        assert main(["doctor", "--source", serial_port.device, "--seconds", "3", "--json"]) == 0
    finally:
        stop.set()
        player.join()
        serial_port.close()
    report = json.loads(capsys.readouterr().out)
    assert (report["autopilot"], report["motor_count"]) == ("ardupilot", 6)
    assert 4 < report["rates_hz"]["outputs"] < 30
    assert report["blocked_checks"]["rotor_power"] == ["rpm", "esc_current"]
    assert "SERVO_BLH_BDMASK" in report["advice"]["rpm"]


def test_doctor_on_an_absent_device(tmp_path, capsys):
    assert main(["doctor", "--source", str(tmp_path / "port")]) == 2
    assert "not available" in capsys.readouterr().err
