"""`min_working` means the same in all three kinds of file, and each old spelling keeps its own meaning."""

import json
import math

import pytest
from pytest import approx
from scipy.stats import binom

from precompute_server._cli import main
from precompute_server._model.reader import read_model

PARTS = ["a", "b", "c", "d"]
INPUTS = f"inputs = {PARTS}\n"
CHANCE = 0.2
"""That each part has failed."""
OLD = {
    "model": f"k_of_n = {PARTS}\nk = ",
    "network": INPUTS + "gate = 'k_of_n'\nk_failed = ",
    "effects": INPUTS + "gate = 'k-of-n'\nk = ",
}
each_kind = pytest.mark.parametrize("kind", OLD)


@pytest.fixture
def failure(tmp_path, capsys):
    """The chance that the first of some gates over the four parts has failed, or the command's complaint."""

    def failure(kind, *gates):
        file, sheet, table = (tmp_path / name for name in ("file.toml", "sheet.csv", "table.sqlite"))
        if kind == "model":
            part = f"[components.%s.mechanisms.wear]\na0 = 0.01\nfailed = {{ uniform = [0, {0.5 / (1 - CHANCE)}] }}\n"
            text, key = "draws = 4096\n" + "".join(part % name for name in PARTS), "functions"
            sheet.write_text("hours\n50\n")
            commands = [["build", file, "-o", table], ["predict", table, "--profile", sheet]]
        elif kind == "network":
            text, key = "".join(f"[nodes.{name}]\nprobability = {CHANCE}\n" for name in PARTS), "nodes"
            commands = [["reliability", file]]
        else:
            text, key = "", "effects"
            sheet.write_text("fault,mtbf_hours,T\n" + "".join(f"{name},1,1\n" for name in PARTS))
            commands = [["diagnose", sheet, "--at", -math.log(1 - CHANCE), "--effects", file]]
        file.write_text(text + "".join(f"[{key}.g{number}]\n{gate}\n" for number, gate in enumerate(gates)))
        for command in commands:
            status = main([*map(str, command), "--json"])
            out, err = capsys.readouterr()
            if status:
                [line] = err.splitlines()
                assert status == 2 and str(file) in line
                return line
        answer = json.loads(out)
        if kind == "model":
            return 1 - answer["reliability"]
        return answer["nodes"]["g0"]["mean"] if kind == "network" else answer["effects"]["g0"]

    return failure


def fewer_work_than(count):
    return approx(binom.cdf(count - 1, len(PARTS), 1 - CHANCE), abs=5e-4)


@each_kind
@pytest.mark.parametrize("count", [1, 2, 3, 4])
def test_min_working_counts_the_inputs_that_work(failure, kind, count):
    assert failure(kind, f"{INPUTS}min_working = {count}") == fewer_work_than(count)


@pytest.mark.parametrize(("kind", "working"), [("model", 3), ("network", 2), ("effects", 2)])
def test_an_old_spelling_keeps_its_meaning(failure, kind, working):
    assert failure(kind, OLD[kind] + "3") == fewer_work_than(working)


@each_kind
def test_two_spellings_are_refused_in_one_node_or_in_two(failure, kind):
    for gates in ([OLD[kind] + "3\nmin_working = 3"], [OLD[kind] + "3", INPUTS + "min_working = 3"]):
        assert "older spelling of k-out-of-n" in failure(kind, *gates)


@each_kind
@pytest.mark.parametrize("count", ["", "min_working = 0", "min_working = 2.5", "min_working = '2'"])
def test_a_missing_or_senseless_count_is_refused(failure, kind, count):
    assert "min_working" in failure(kind, INPUTS + count)


@each_kind
def test_more_than_there_are_is_refused(failure, kind):
    assert ("does not fit" if kind == "model" else "from 1 to 4") in failure(kind, INPUTS + "min_working = 5")


@pytest.mark.parametrize("kind", ["network", "effects"])
def test_a_gate_is_not_also_counted(failure, kind):
    assert "give either `gate`" in failure(kind, INPUTS + "gate = 'or'\nmin_working = 2")


def test_it_replaces_a_gate_of_the_shipped_model(tmp_path):
    (path := tmp_path / "m.toml").write_text(
        "extends = 'quadcopter'\n[functions.propulsion]\ninputs = ['arm']\nmin_working = 5"
    )
    assert [node.need for node in read_model(path).nodes if node.name == "propulsion"] == [5]


def test_it_replaces_the_gate_of_an_fmea_effect(tmp_path, capsys):
    rows = "".join(f"{name},breaks,crash,{CHANCE}\n" for name in PARTS)
    (tmp_path / "f.csv").write_text(f"item,failure_mode,effect,probability\n{rows}")
    (path := tmp_path / "n.toml").write_text("fmea = 'f.csv'\nnodes.crash.min_working = 3")
    assert main(["reliability", str(path), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["nodes"]["crash"]["mean"] == fewer_work_than(3)
