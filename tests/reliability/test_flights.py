import json
from contextlib import closing

import pytest
from pytest import approx

from edge_agent._config import Config
from edge_agent._detectors.registry import installed
from edge_agent._pipeline.memory import Memory
from edge_agent._pipeline.pipeline import Pipeline
from edge_agent._prognostics.signals import Segment
from edge_agent._prognostics.wear import WearState
from precompute_server._cli import main
from precompute_server._fleet.reader import Fleet
from precompute_server._reliability.fleet import learn_from_fleet
from precompute_server._reliability.vehicle import sound_risks, vehicle_network
from tests.support.fleet import event, health, keep, message
from tests.support.models import shipped_table


def flight(number, *alarms, severity="critical", **changes):
    events = [{"id": f"{number}{part}", "kind": part, "component": part, "severity": severity} for part in alarms]
    fields = {"id": f"f{number}", "flight_hours": number, "air_s": 600, "ended": "disarmed", "events": events}
    return message("flight", fields | changes)


def service(hours, part, action="failed", seq=1):
    fields = {"kind": "service", "severity": "info", "component": part, "flight_hours": hours, "seq": seq}
    return message("event", event(f"s{hours}{part}{seq}", evidence={"action": action}, **fields))


def completion(folder, *messages):
    keep(folder, *messages)
    with closing(Fleet(folder)) as fleet:
        network = vehicle_network(shipped_table(), sound_risks(shipped_table(), fleet.vehicles(0)))
        return learn_from_fleet(fleet, network, yielding=True)[1]


def sound_vehicle(name, flights, seconds=1200, motors=4, passed=()):
    """Its messages, and its own risk."""
    pipeline = Pipeline(WearState(shipped_table(), motors), Memory(name), Config())
    pipeline.clock.last_data_t = 0.0
    for _ in range(flights):
        pipeline.add_flight([Segment(seconds, {})], [], passed)
    sent = [*pipeline.drain().messages, latest := pipeline.health()]
    return [message(each.topic, each.to_dict(), name) for each in sent], latest.next_flight.total_risk


def test_with_no_flights_everything_rests_on_priors(tmp_path):
    found = completion(tmp_path)
    assert (found["flights"], found["completes"]["prior_share"]) == (0, 1)
    assert found["completes"]["mean"] == approx(1 - sound_vehicle("new", 0)[1], abs=5e-5)


@pytest.mark.parametrize(("seconds", "motors", "checked"), [(1200, 4, True), (1200, 4, False), (3000, 6, True)])
def test_a_sound_fleet_has_the_risk_that_its_vehicles_give(tmp_path, seconds, motors, checked):
    messages, risk = sound_vehicle("one", 30, seconds, motors, installed().tests if checked else ())
    assert 1 - completion(tmp_path, *messages)["completes"]["mean"] == approx(risk, rel=0.1)


def test_an_unwell_part_or_an_absurd_risk_does_not_become_the_fleets_prior(tmp_path):
    messages, risk = sound_vehicle("one", 3)
    parts = {
        "battery": {"state": "critical", "risk": 0.9},
        "radio": {"state": "ok", "risk": -5},
        "imu": {"state": "ok", "risk": "x"},
    }
    found = completion(tmp_path, *messages, message("health", health(components=parts), "two"))
    assert 1 - found["completes"]["mean"] == approx(risk, rel=0.1)


def test_many_flights_outweigh_the_priors(tmp_path, capsys):
    causes = {0: ["battery"], 1: ["propulsion.2"], 2: ["propulsion.1"]}
    found = completion(tmp_path, *(flight(n, *causes.get(n % 30, [])) for n in range(900)))
    whole = found["completes"]
    assert whole["mean"] == approx(1 - 90 / 1000, abs=0.002)
    assert 1 - found["subsystems"]["communication"]["mean"] > 5e-5  # Its prior was not contradicted.
    assert whole["p05"] < 0.9 < whole["p95"]
    assert whole["prior_share"] == approx(0.1, abs=0.01)
    assert main(["reliability", "--state", str(tmp_path), "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["fleet"] == found
    assert printed["nodes"]["flight"]["mean"] == approx(1 - whole["mean"])
    assert main(["reliability", "--state", str(tmp_path)]) == 0
    assert "from 900 recorded flights" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("messages", "flights", "failures"),
    [
        ([flight(1, "propulsion.2", "frame"), service(1, "rotor.2"), service(1, "frame")], 1, {"propulsion": 1}),
        ([flight(1, "propulsion.2"), flight(2), service(2, "esc.2")], 2, {"propulsion": 1}),
        ([flight(1, "propulsion.2"), flight(2), service(2, "esc.3")], 2, {"propulsion": 2}),
        ([flight(1, "battery"), service(1, "battery", "replaced"), flight(2), service(2, "battery")], 2, {"power": 2}),
        ([flight(1, "frame"), service(1, "wiring")], 1, {"power": 1}),
        ([flight(1, "frame"), service(1, "propeller.1")], 1, {"structure": 1}),
        ([flight(1), service(1, "radio"), service(1, "radio", seq=2)], 1, {"communication": 1}),
        ([flight(1, "autopilot", "link"), flight(2, "battery", severity="warning")], 2, {}),
        ([flight(1, "battery", ended="continues"), flight(2, "frame")], 1, {"power": 1}),
        ([flight(1, air_s=0), flight(2, "propulsion", air_s=0)], 1, {"propulsion": 1}),
        ([flight(1, events=[3, {"component": []}]), flight(2, events="x", flight_hours="y")], 2, {}),
    ],
)
def test_one_failure_counts_once(tmp_path, messages, flights, failures):
    found = completion(tmp_path, *messages)
    assert found["flights"] == flights
    assert {name: entry["failures"] for name, entry in found["subsystems"].items() if entry["failures"]} == failures


@pytest.mark.parametrize(("crashes", "flagged"), [(0, False), (1, False), (3, True)])
def test_it_says_when_the_flights_contradict_the_priors(tmp_path, crashes, flagged):
    found = completion(tmp_path, *(flight(n, *["frame"] * (n < crashes)) for n in range(5)))
    assert found["worse_than_priors"] == flagged


def test_what_cannot_be_counted_is_reported(tmp_path):
    found = completion(tmp_path, flight(1, "gimbal"), flight(2, ended="link_lost"))
    assert (found["unmatched"], found["end_unseen"]) == ({"gimbal": 1}, 1)


def test_structure_links_the_alarms_that_come_together(tmp_path, capsys):
    keep(tmp_path, *(flight(n, *["imu", "frame"] * (n % 3 == 0), *["radio"] * (n % 2)) for n in range(120)))
    assert main(["structure", "--state", str(tmp_path), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["undirected"] == [["frame", "imu"]]
