import json
from contextlib import closing

import numpy as np
import pytest
from pytest import approx
from scipy import stats

from edge_agent._diagnosis.model import table_model
from edge_agent._pipeline.records import Maintenance
from edge_agent._table.file import load, load_bytes
from precompute_server._cli import main
from precompute_server._feedback.jobs import learn_job
from precompute_server._fleet.history import read_histories
from precompute_server._fleet.reader import Fleet
from precompute_server._learning.faults.pooling import pooled
from precompute_server._learning.faults.update import fleet_experience, learn_faults
from tests.support.fleet import event, keep, message
from tests.support.models import shipped_table

PACK_TESTS = ("pack_resistance_high", "pack_sag", "cell_low")


class Log:
    """What one vehicle sends. Its flights wear nothing unless they have `segments`."""

    def __init__(self, name, old=False):
        self.name, self.old, self.hours, self.messages, self.open = name, old, 0.0, [], []

    def fly(self, *fails, times=1, hours=1.0, part="battery", tests=PACK_TESTS, **extra):
        for _ in range(times):
            self.hours += hours
            flight = {"id": f"f{len(self.messages)}", "flight_hours": self.hours, "duration_s": hours * 3600}
            passed = {} if self.old else {"passed": [test for test in tests if test not in fails]}
            self.messages.append(message("flight", flight | passed | extra, self.name))
            for test in fails:
                self.open.append(self.say(component=part, flight=flight["id"], diagnosis={"alarm_test": test}))
        return self

    def record(self, action, part="battery", found=None, **evidence):
        record = Maintenance(action=action, part=part, found=found, **evidence)
        self.say(kind="service", severity="info", component=part, message=record.sentence(), evidence=record.evidence())
        while self.open and action in ("inspected", "replaced"):
            self.say(state="cleared", clears=self.open.pop(), evidence={"found": found} if found else {})
        return self

    def fail(self, part="battery", found=None):
        return self.record("failed", part).record("replaced", part, found)

    def say(self, **fields):
        seq = len(self.messages)
        self.messages.append(message("event", event(f"e{seq}", seq=seq, flight_hours=self.hours, **fields), self.name))
        return f"e{seq}"


def learnt(folder, logs, table=None):
    table = table or shipped_table()
    folder.mkdir(exist_ok=True)
    keep(folder, *(sent for log in logs for sent in log.messages))
    with closing(Fleet(folder)) as fleet:
        update = learn_faults(fleet_experience(fleet, table), read_histories(fleet), table, table, table)
    return update, {figure["figure"]: figure for figure in update.figures}


def alike(script, vehicles=3, **options):
    return [script(Log(f"v{number}", **options)) for number in range(vehicles)]


def pack_fleet(seed, vehicles=8, flights=500, noted=1.0):
    """A fault every 40 h; 30 % abrupt, and else 4 h to failure; tests that see 40, 60 and 20 %; 2 % false alarms."""
    random, logs = np.random.default_rng(seed), [Log(f"v{number}") for number in range(vehicles)]
    for log in logs:
        begins, fails = 0.0, None
        for _ in range(flights):
            if fails is None:
                begins = log.hours + random.exponential(40)
                fails = begins + (random.random() > 0.3) * random.exponential(4)
            present, broken = begins <= log.hours + 1, fails <= log.hours + 1
            chances = np.array([0.4, 0.6, 0.2]) if present else np.array([0, 0.02, 0])
            log.fly(
                *(test for test, hit in zip(PACK_TESTS, random.random(3) < chances, strict=True) if hit and not broken)
            )
            if broken:
                log.fail()
                fails = None
            elif log.open and (not present or random.random() < 0.5):
                found = ("pack" if present else "nothing") if random.random() < noted else None
                log.record("replaced" if present else "inspected", found=found)
                fails = None if present else fails
    return logs


@pytest.mark.parametrize("noted", [1.0, 0.6])
def test_it_recovers_a_known_truth(tmp_path, noted):
    update, figures = learnt(tmp_path, pack_fleet(1, noted=noted))
    truth = {"pack.mtbf_hours": 43, "pack.abrupt": 0.3, "pack.life_hours": 4, "pack_sag.false_raise": 0.02}
    truth |= {f"pack.detects.{test}": chance for test, chance in zip(PACK_TESTS, (0.4, 0.6, 0.2), strict=True)}
    for name, value in truth.items():
        assert figures[name]["p05"] / 1.25 < value < figures[name]["p95"] * 1.25, name
    moved = {figure["figure"] for figure in update.moved}
    assert {"pack.mtbf_hours", "pack_sag.false_raise", "pack.detects.pack_resistance_high"} <= moved
    assert "cell_low.false_raise" not in moved


@pytest.mark.parametrize("is_share", [False, True])
def test_the_posterior_agrees_with_quadrature(is_share):
    counts, exposures, grid = np.array([3.0, 5, 2]), np.array([40.0, 40, 25]), np.linspace(1e-6, 0.6, 200_001)
    prior = stats.beta(2, 18) if is_share else stats.gamma(2, scale=1 / 20)
    each = (
        stats.binom.pmf(counts, exposures, grid[:, None])
        if is_share
        else stats.poisson.pmf(counts, exposures * grid[:, None])
    )
    density = prior.pdf(grid) * each.prod(axis=1)
    found = pooled(0.1, 20, counts, exposures, is_share)
    assert found.mean == approx(np.average(grid, weights=density), rel=1e-4)
    assert found.quantile(0.95) == approx(np.interp(0.95, density.cumsum() / density.sum(), grid), rel=1e-3)


@pytest.mark.parametrize(
    ("script", "found", "failures"),
    [
        (lambda log: log.fly(*PACK_TESTS, times=3).record("replaced", found="pack"), 1, 0),
        (lambda log: log.fly("pack_sag").fly().fail(found="pack"), 0, 1),
        (lambda log: log.fly("pack_sag").fly().record("failed").fail(), 0, 1),
        (lambda log: log.fly("pack_sag").record("replaced", found="pack").fly().fail(), 1, 1),
        (lambda log: log.fly("pack_sag").record("inspected", found="deliberate"), 0, 0),
        (lambda log: log.fly("pack_sag").record("inspected", found=["pack"]), 0, 0),
    ],
)
def test_each_fault_counts_once(tmp_path, script, found, failures):
    update, figures = learnt(tmp_path, alike(lambda log: script(log.fly(times=50))))
    assert (update.evidence["faults_found"], update.evidence["failures"]) == (3 * found, 3 * failures)
    assert figures["pack.mtbf_hours"]["count"] == approx(3 * (found + failures))


@pytest.mark.parametrize(
    ("then", "found", "failures", "hours"),
    [
        (lambda log: log.fly(times=5).fail(found="pack"), 0, 1, 4.5),
        (lambda log: log.fly("pack_sag").record("replaced", found="pack").fly(times=5), 1, 0, 1),
        (lambda log: log.fly(times=5), 1, 0, 5),
        (lambda log: log.fly().record("inspected").record("replaced", "radio").fly().fail(), 0, 1, 1.5),
        (lambda log: log.fly().record("pack", pack="first").fly().fail(), 0, 1, 1.5),
        (lambda log: log.fly().record("pack", pack="second").fly().fail(), 1, 1, 1),
        (lambda log: log.fly().record("replaced").fly().fail(), 1, 1, 1),
        (lambda log: log.fly().record("inspected", found="nothing").fly().fail(), 1, 1, 1),
        (lambda log: log.fly(events=[{"component": "propulsion.2", "severity": "critical"}]).fly(), 1, 0, 2),
    ],
)
def test_a_fault_that_was_found_lasts_until_its_part_is_mended(tmp_path, then, found, failures, hours):
    def script(log):
        return then(log.fly(times=50).record("pack", pack="first").fly("pack_sag").record("inspected", found="pack"))

    update, figures = learnt(tmp_path, alike(script))
    assert (update.evidence["faults_found"], update.evidence["failures"]) == (3 * found, 3 * failures)
    assert figures["pack.mtbf_hours"]["count"] == approx(3 * (found + failures))
    assert figures["pack.life_hours"]["count"] == approx(0 if found else 3)
    assert figures["pack.life_hours"]["exposure"] == approx(3 * hours)


def test_a_pack_that_fails_of_old_age_is_not_a_sudden_fault(tmp_path):
    def failing_after(hours):
        worn = {"segments": {"seconds": [hours * 3600], "mean": {}, "spread": {}}, "indicators": []}
        logs = alike(lambda log: log.fly().record("pack", pack=log.name).fly(hours=hours, **worn).fly(**worn).fail())
        return learnt(tmp_path / str(hours), logs)[1]["pack.mtbf_hours"]["count"]

    assert failing_after(2) > 2.9
    assert failing_after(100) < 1


def test_alarms_with_no_finding_are_neither_faults_nor_false(tmp_path):
    def script(log):
        for _ in range(20):
            log.fly(times=9).fly("pack_sag").record("replaced")
        return log

    update, figures = learnt(tmp_path, alike(script))
    assert update.evidence["alarms_without_finding"] == 60
    assert figures["pack_sag.false_raise"]["exposure"] < 20
    assert figures["pack.mtbf_hours"]["count"] == 0
    assert figures["pack.mtbf_hours"]["exposure"] < 200  # Of 600 h. A failure would still have been seen.


@pytest.mark.parametrize(("clean", "fails", "false"), [(3, False, 3), (2, False, 0), (3, True, 0)])
def test_an_alarm_that_lapses_is_false_only_if_nothing_comes_of_it(tmp_path, clean, fails, false):
    def script(log):
        log.fly("pack_sag").fly()
        log.say(state="cleared", clears=log.open.pop(), flight="the one just flown")
        log.fly(times=clean - 1)
        return log.fail() if fails else log

    assert learnt(tmp_path, alike(script))[1]["pack_sag.false_raise"]["count"] == false


def test_an_old_agent_tells_of_rates_but_not_of_tests(tmp_path):
    update, figures = learnt(tmp_path, alike(lambda log: log.fly(times=50).fail(), old=True))
    assert update.evidence["flights_without_passes"] == 150
    assert figures["pack.mtbf_hours"]["count"] == approx(3)
    assert all(name.endswith("mtbf_hours") for name in figures)


def test_bench_results_teach_their_tests(tmp_path):
    def script(log):
        for _ in range(10):
            log.fly(times=99).fly("pack_sag").record("tested", test="charger_check", result="pass")
            log.record("replaced", found="pack")
        return log

    assert learnt(tmp_path, alike(script))[1]["pack.detects.charger_check"]["value"] == approx(0.9 * 10 / 40, abs=0.01)


def test_one_vehicle_cannot_swing_the_fleet(tmp_path):
    noisy, endless = Log("noisy"), Log("endless").fly(times=2000, hours=1e9)
    for _ in range(150):
        noisy.fly("cell_low").record("inspected", found="nothing").fly().fail("radio")
        noisy.fly(passed=[{}, 3], duration_s="x").say(diagnosis={"alarm_test": []}, flight={})
    honest = pack_fleet(2, flights=200)
    alone = learnt(tmp_path / "alone", honest)[1]
    for odd in (noisy, endless):
        figures = learnt(tmp_path / odd.name, [*honest, odd])[1]
        for name in ("pack.mtbf_hours", "radio.mtbf_hours"):
            assert figures[name]["value"] == approx(alone[name]["value"], rel=0.35)
        assert not figures["cell_low.false_raise"]["moved"]
    assert not learnt(tmp_path / "two", [noisy, honest[0]])[0].notes


def test_the_figures_go_out_with_no_wear_learnt_and_are_not_learnt_twice(tmp_path, capsys):
    learnt(tmp_path, pack_fleet(3, vehicles=4, flights=300))
    first, second = tmp_path / "first", tmp_path / "second"
    assert main(["learn", "--state", str(tmp_path), "-o", str(first)]) == 0
    assert "pack.mtbf_hours: 200 becomes" in capsys.readouterr().out
    model = table_model(load(first))
    assert model.faults[model.matrix.faults.index("pack")].mtbf_hours < 100
    assert main(["learn", "--state", str(tmp_path), "--table", str(first), "-o", str(second), "--json"]) == 0
    again = json.loads(capsys.readouterr().out)
    assert not again["better"]
    assert {f["value"] == f["in_use"] for f in again["diagnosis"]["figures"]} == {True}
    proposal = learn_job(tmp_path, load_bytes(), None, None)
    assert proposal.data == first.read_bytes()
    assert any("pack.mtbf_hours" in finding["sentence"] for finding in proposal.report["findings"])
    assert learn_job(tmp_path, load_bytes(), proposal.data, None).data is None
