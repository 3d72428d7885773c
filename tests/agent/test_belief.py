"""One belief for each part: alarms, passes, records and wear all move the same life and risk."""

import json
import math
from itertools import product

import numpy as np
import pytest

from edge_agent import Alarm, Health, replay
from edge_agent._diagnosis.beliefs import FaultNetwork, Result
from edge_agent._diagnosis.model import table_model
from edge_agent._diagnosis.onboard import FLIGHT_HOURS
from edge_agent._diagnosis.risk import risks, shortened_lives
from edge_agent._prognostics.signals import Segment
from edge_agent._prognostics.wear import WearState
from edge_agent._schema.messages import OpenFault
from firmware_bridge import InputError
from precompute_server._cli import main
from precompute_server._simulation.scenario import Fault
from precompute_server._views.verdict import CAUTION_RISK
from tests.support import shared
from tests.support.flying import hover, new_pipeline, outcome, warnings
from tests.support.models import shipped_table, table_from
from tests.support.simulated import simulated


def later(samples, seconds):
    return (sample._replace(t=sample.t + seconds) for sample in samples)


@pytest.fixture
def alarmed():
    """On the ground, after a flight in which motor 2's bearing began to rub."""
    pipeline = new_pipeline()
    [pipeline.alarm] = warnings(outcome(pipeline, simulated(Fault("bearing", 30, 2, 0.3)))["event"])
    pipeline.finish("disarmed")
    pipeline.drain()
    return pipeline


def test_a_real_flight_with_too_much_current_costs_that_rotor_its_life():
    logs = ("quiver/pt1_112.bin", "quiver-mavlink/pt1_112_esc2_current_x1.3.tlog")
    sound, faulty = ([m for m in replay(shared(f"flights/real/{log}")) if isinstance(m, Health)][-1] for log in logs)
    assert faulty.next_flight.total_risk >= max(0.005, 5 * sound.next_flight.total_risk)
    assert faulty.components["rotor.2"].rul_hours.p50 < sound.components["rotor.2"].rul_hours.p50 / 10
    assert [faulty.components[part].state for part in ("propeller.2", "rotor.2", "esc.2")] == ["ok", "degraded", "ok"]
    assert faulty.next_flight.risk == pytest.approx(sound.next_flight.risk, abs=1e-5)


def test_health_and_the_alarms_own_diagnosis_agree(alarmed):
    faults = {fault.fault: fault.probability for fault in alarmed.health().faults}
    for cause in alarmed.alarm["diagnosis"]["causes"]:
        if cause["fault"] != "esc_sensor":
            assert faults[cause["fault"]] == pytest.approx(cause["probability"], abs=0.02)


def diagnose(tmp_path, capsys, model, evidence, hours):
    """`ground-station diagnose` on the whole quadcopter's D-matrix, written out arm by arm."""
    matrix, names = model.matrix, [f"{r.test}-{r.motor or 0}" for r, _ in evidence]
    tests = {name: result for name, (result, _) in zip(names, evidence, strict=True)}
    columns = [matrix.tests.index(result.test) for result in tests.values()]
    lines = [["fault", "mtbf_hours", "mttr_hours", *tests]]
    for index, fault in enumerate(model.faults):
        for motor in range(1, 5) if fault.per_motor else [0]:
            seen = [not motor or result.motor in (None, motor) for result in tests.values()]
            if fault.abrupt < 1 and any(links := matrix.detects[index, columns] * seen):
                # Where nothing is likely, a failure that has not happened removes a fault as a repair would.
                repair = "" if fault.harmless else fault.life_hours
                lines.append([f"{matrix.faults[index]}-{motor}", fault.mtbf_hours / (1 - fault.abrupt), repair, *links])
    false = [
        (model.false_raise if r.raised else matrix.false_alarm)[c] for r, c in zip(tests.values(), columns, strict=True)
    ]
    lines += [["non_detect", "", "", *matrix.non_detect[columns]], ["false_alarm", "", "", *false]]
    lines.append(["response_hours", "", "", *[1e-6] * len(tests)])
    (tmp_path / "matrix.csv").write_text("\n".join(",".join(map(str, line)) for line in lines))
    flags = [
        f"--evidence={name}={'fail' if r.failed else 'pass'}@{at}"
        for name, (r, at) in zip(names, evidence, strict=True)
    ]
    capsys.readouterr()
    assert main(["diagnose", str(tmp_path / "matrix.csv"), "--at", str(hours), "--json", *flags]) == 0
    return json.loads(capsys.readouterr().out)["faults"]


def test_the_belief_on_board_agrees_with_the_diagnose_command(alarmed, tmp_path, capsys):
    found = alarmed.alarm["diagnosis"]
    on_arm = ("command_high", "speed_low", "speed_high", "power_high", "power_low", "esc_hot")
    results = [
        Result(test, found["tests"][test] == "fail", 2, test == found["alarm_test"])
        for test in on_arm
        if test in found["tests"]
    ]
    alarm = alarmed.alarms.get("rotor_power", "propulsion.2")
    alarm.diagnosis.tests = {result.test: found["tests"][result.test] for result in results}
    alarm.id += "-on-its-arm"
    theirs = diagnose(tmp_path, capsys, alarmed.belief.model, [(r, FLIGHT_HOURS) for r in results], FLIGHT_HOURS)
    ours = {f"{f.fault}-{f.part.partition('.')[2] or 0}": f.probability for f in alarmed.belief.faults([alarm])}
    assert theirs["bearing-2"] > 0.5
    for name in theirs.keys() & ours.keys():
        assert ours[name] == pytest.approx(theirs[name], abs=0.01), name


def test_over_several_flights_too(tmp_path, capsys):
    model = table_model(shipped_table())
    network, evidence = FaultNetwork(model, [1, 2, 3, 4], {}), []
    for flight in range(1, 7):
        rates = {slot: (1 - (f := model.faults[slot[1]]).abrupt) / f.mtbf_hours for slot in network.slots()}
        for _ in range(10):
            network.expose({slot: 0.05 * rate for slot, rate in rates.items()})
            network.survive(0.05)
        results = [Result("command_high", flight == 6, 3), Result("speed_low", flight == 6, 3, raised=False)]
        results += [Result("spin_by_hand", False, 3)] * (flight == 3)
        network.observe(results)
        evidence += [(result, flight / 2) for result in results]
    theirs = diagnose(tmp_path, capsys, model, evidence, 3)
    ours = {f"{model.matrix.faults[fault]}-{group}": chance for (group, fault), chance in network.chances().items()}
    assert theirs["esc-3"] > 0.05
    assert {name: ours[name] for name in theirs} == pytest.approx(theirs, rel=0.03, abs=1e-4)


def test_a_test_of_the_whole_vehicle_is_shared_among_the_arms_as_enumeration_shares_it():
    model = table_model(shipped_table())
    network, matrix = FaultNetwork(model, [1, 2], {}), model.matrix
    slots = [slot for slot in network.slots() if matrix.faults[slot[1]] in ("propeller", "bearing", "frame", "pack")]
    priors = dict(zip(slots, np.linspace(0.002, 0.03, len(slots)), strict=True))
    network.expose(priors)
    results = [
        Result("vibration_high", True, None, True),
        Result("power_high", False, 1),
        Result("command_high", True, 2),
    ]
    cases = np.array(list(product((0, 1), repeat=len(slots))))
    joint = np.where(cases, list(priors.values()), 1 - np.array(list(priors.values()))).prod(axis=1)
    for result in results:
        test = matrix.tests.index(result.test)
        links = [matrix.detects[fault, test] * (result.motor in (None, group) or not group) for group, fault in slots]
        silent = (1 - cases * links).prod(axis=1)
        fails = (1 - silent) * (1 - matrix.non_detect[test]) + silent * (
            1e-5 if result.raised else matrix.false_alarm[test]
        )
        joint *= fails if result.failed else 1 - fails
    chances = network.chances(results)
    assert [chances[slot] for slot in slots] == pytest.approx(joint @ cases / joint.sum(), abs=0.02)


def test_life_and_risk_are_those_of_the_mixture():
    wear, fault = WearState(shipped_table(), 4), OpenFault("bearing", "rotor.2", 0.8, 15.0)
    low, median, _ = shortened_lives(wear, [fault])["rotor.2"]
    assert (low, median) == pytest.approx([-15 * math.log(1 - share / 0.8) for share in (0.05, 0.5)], rel=0.05)
    assert risks(wear, None, [fault], 2.0).vehicle == pytest.approx(0.8 * (1 - math.exp(-2 / 15)), rel=0.01)


@pytest.mark.parametrize("action", ["inspected", "replaced"])
def test_a_clean_inspection_or_a_repair_gives_the_life_back(alarmed, action):
    before = alarmed.health()
    alarmed.record({"action": action, "part": "rotor.2", "found": "nothing" if action == "inspected" else "bearing"})
    after, (_, closed) = alarmed.health(), alarmed.drain().messages[:2]
    assert after.components["rotor.2"].rul_hours.p50 > 10 * before.components["rotor.2"].rul_hours.p50
    assert after.next_flight.total_risk < CAUTION_RISK <= before.next_flight.total_risk
    assert (after.faults, closed.clears) == ([], alarmed.alarm["id"])
    assert closed.evidence == {"found": "nothing" if action == "inspected" else "bearing"}


def open_faults(pipeline):
    return [(fault.fault, fault.part) for fault in pipeline.health().faults]


@pytest.mark.parametrize("mend", [{"action": "replaced"}, {"action": "inspected", "found": "nothing"}])
@pytest.mark.parametrize("find", [("inspected", "rotor.2"), ("replaced", "propeller.2")])
def test_a_fault_that_was_found_stays_until_its_own_part_is_mended(alarmed, find, mend):
    alarmed.record({"action": find[0], "part": find[1], "found": "bearing"})
    alarmed.record({"part": "propeller.2", **mend})
    alarmed.record({"action": "inspected", "part": "rotor.2", "value": 1.0})
    for _ in range(5):
        alarmed.add_flight([Segment(600.0, {})], [], ["power_high", "vibration_high"])
    assert open_faults(alarmed) == [("bearing", "rotor.2")]
    assert alarmed.health().next_flight.total_risk >= CAUTION_RISK
    alarmed.record({"part": "rotor.2", **mend})
    assert open_faults(alarmed) == []


def test_a_pack_takes_a_fault_that_was_found_with_it():
    pipeline, seen = new_pipeline(), []
    for pack in ("red", "none"):
        pipeline.record({"action": "pack", "pack": pack})
        pipeline.record({"action": "inspected", "part": "battery", "found": "pack"})
    for pack in ("blue", "red", "none"):
        pipeline.record({"action": "pack", "pack": pack})
        seen.append(open_faults(pipeline))
    assert seen == [[], [("pack", "battery")], []]


def test_a_finding_of_a_fault_that_is_always_abrupt_grounds_the_vehicle():
    pipeline = new_pipeline()
    pipeline.record({"action": "inspected", "part": "controller", "found": "controller"})
    assert pipeline.health().next_flight.total_risk > 0.9


def test_a_bench_test_that_fails_with_no_alarm_opens_a_fault():
    pipeline = new_pipeline()
    pipeline.record({"action": "tested", "part": "propeller.3", "test": "look_at_propeller", "result": "fail"})
    assert open_faults(pipeline) == [("propeller", "propeller.3")]
    assert pipeline.health().next_flight.total_risk >= CAUTION_RISK


def test_a_normal_flight_gives_it_back_too_and_one_that_cannot_tell_does_not(alarmed):
    outcome(alarmed, later(simulated(seed=2, escs="none"), 100))
    assert alarmed.health().components["rotor.2"].fault_probability > 0.5
    outcome(alarmed, later(simulated(seed=2), 200))
    assert alarmed.health().components["rotor.2"].fault_probability < 0.01


def test_bench_tests_move_the_blame(alarmed):
    alarmed.record({"action": "tested", "part": "rotor.2", "test": "spin_by_hand", "result": "pass"})
    alarmed.record({"action": "tested", "part": "rotor.2", "test": "measure_windings", "result": "fail"})
    assert alarmed.health().faults[0].fault == "winding"
    for wrong in (
        {"action": "tested", "test": "power_high", "result": "fail"},
        {"action": "replaced", "found": "gremlins"},
    ):
        with pytest.raises(InputError, match="unknown"):
            alarmed.record({"part": "rotor.2", **wrong})


@pytest.mark.parametrize("passed", [["command_high", "pack_sag", "imu_frozen", "imu_bias"], []])
def test_a_sound_vehicle_is_safe_to_fly_and_one_that_nothing_watches_has_its_whole_rate_of_faults(passed):
    pipeline = new_pipeline()
    for _ in range(120):
        pipeline.add_flight([Segment(1200.0, {})], [], passed)
    flight = pipeline.health().next_flight
    faults = pipeline.belief.model.faults
    rate = sum((4 if fault.per_motor else 1) / fault.mtbf_hours for fault in faults if not fault.harmless)
    assert flight.total_risk < CAUTION_RISK / 2 if passed else flight.total_risk == pytest.approx(rate / 3, rel=0.15)


def test_the_belief_outlasts_a_new_table_that_knows_other_faults(alarmed):
    alarmed.record({"action": "tested", "part": "rotor.2", "test": "measure_windings", "result": "fail"})
    before = {fault.fault: fault.probability for fault in alarmed.health().faults}
    table = table_from('extends = "quadcopter"\n[diagnosis.faults.a_magnet]\npart = "rotor"\nmtbf_hours = 9000')
    alarmed.switch(WearState(table, 4))
    assert {fault.fault: fault.probability for fault in alarmed.health().faults} == pytest.approx(before, rel=1e-3)


def test_a_critical_alarm_that_has_no_diagnosis_still_shows_in_the_risk():
    pipeline = new_pipeline()
    pipeline.feed(hover(0, 5))
    pipeline.alarms.raise_(Alarm("impact", "frame", "critical", "It hit the ground."))
    health = pipeline.health()
    assert (health.next_flight.total_risk > 0.05, health.rul_hours.p50 < 2) == (True, True)
