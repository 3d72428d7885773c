"""ArduPilot numbers a tricopter's motors 1, 2 and 4. The vehicle and the ground must both follow it."""

import shutil

import pytest

from edge_agent import Flight, Health, replay
from edge_agent._prognostics.signals import Segment
from edge_agent._prognostics.wear import WearState
from precompute_server._cli import main
from precompute_server._fleet.history import read_history
from precompute_server._fleet.reader import Fleet
from tests.support import shared
from tests.support.models import shipped_table

LOG = "flights/sitl-hard/tri_thrust_b.tlog"
ARMS = {f"{part}.{motor}" for part in ("rotor", "propeller", "esc") for motor in (1, 2, 4)}


def arms(parts):
    return {part for part in parts if "." in part}


def test_the_agent_keeps_the_numbers_across_a_restart(tmp_path):
    messages = list(replay([shared(LOG)], tmp_path))
    [flight] = [message for message in messages if isinstance(message, Flight)]
    assert (flight.motor_count, flight.skipped_motors) == (3, [3])
    assert {key for key in flight.segments.mean if key.startswith("rpm.")} == {"rpm.1", "rpm.2", "rpm.4"}
    assert arms(messages[-1].components) == ARMS
    (tmp_path / "bench.csv").write_text("time,pack_voltage\n0,12\n1,12\n2,12\n")
    later = [message for message in replay([tmp_path / "bench.csv"], tmp_path) if isinstance(message, Health)]
    assert arms(later[0].components) == ARMS


def test_the_ground_rebuilds_the_same_arms(tmp_path):
    (tmp_path / "tri").mkdir()
    shutil.copy(shared(LOG), tmp_path / "tri")
    assert main(["import", str(tmp_path / "tri"), "--state", str(tmp_path / "ground")]) == 0
    assert arms(read_history(Fleet(tmp_path / "ground"), "tri").wear(shipped_table()).bank.parts) == ARMS


def test_a_tail_that_was_called_motor_three_does_not_become_new():
    before, rebuilt = WearState(shipped_table(), 3), WearState(shipped_table(), 3, [3])
    for wear in (before, rebuilt):
        wear.apply(Segment(36000, {}))
    assert before.resized(3, [3]).exposure == pytest.approx(rebuilt.exposure)
