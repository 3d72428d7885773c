"""Trouble on the wire, as a subscriber sees it."""

import os
import random
import time

from firmware_bridge._samples import Environment, EscReading, Escs, Status
from precompute_server._simulation.scenario import Airframe, Flight
from precompute_server._simulation.tlog import write_tlog
from tests.support import wait_for
from tests.support.daemon import Daemon, tlog_frames
from tests.support.flying import hover, new_pipeline, outcome


def test_a_wrong_baud_rate_is_named_and_the_agent_carries_on(mosquitto, subscriber, tmp_path):
    write_tlog(tmp_path / "flight.tlog", Airframe(seed=1), Flight(seed=1, duration_s=10))
    noise = random.Random(0)

    def complaints():
        os.write(daemon.port, noise.randbytes(200))
        time.sleep(0.05)
        return [event for event in subscriber.payloads("event") if event["kind"] == "noise"]

    with Daemon(mosquitto.url, tmp_path / "state") as daemon:
        assert "baud" in wait_for(complaints, "the diagnosis")[0]["message"]
        assert {health["state"] for health in subscriber.payloads("health")} == {"unknown"}
        daemon.play(tlog_frames(tmp_path / "flight.tlog"), speed=20)
        wait_for(lambda: subscriber.payloads("flight"), "the flight")
    assert [event["state"] for event in subscriber.payloads("event") if event["kind"] == "noise"] == [
        "raised",
        "cleared",
    ]


def test_rpm_while_disarmed_adds_no_hours():
    lingering = [sample for t in range(100) for sample in (Status(t, False), Escs(t, (EscReading(4000.0),) * 4))]
    assert outcome(new_pipeline(), lingering)["health"][-1]["flight_hours"] == 0


def test_a_warm_board_leaves_the_air_temperature_assumed():
    parts = outcome(new_pipeline(), [Environment(0, board_c=55)], hover(0, 5))["health"][-1]["components"]
    assert "ambient_temperature" in parts["frame"]["assumed"]
    assert "board_temperature" not in parts["controller"]["assumed"]
