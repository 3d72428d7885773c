import itertools
import json
import sys

import numpy as np
import pytest

from precompute_server._cli import main

TRUE_ARCS = [["bearing", "noise"], ["dust", "bearing"], ["heat", "bearing"]]


@pytest.fixture
def learn(tmp_path, capsys):
    random = np.random.default_rng(0)

    def draw(chance):
        return (random.random(3000) < chance).astype(int)

    heat, dust, age = draw(0.3), draw(0.4), draw(0.5)
    bearing = draw(0.05 + 0.4 * heat + 0.4 * dust)
    columns = {"heat": heat, "dust": dust, "bearing": bearing, "noise": random.normal(2 * bearing), "age": age}
    columns |= {"sag": np.where(draw(0.1 + 0.7 * age), "sí", "no"), "site": ["a"] * 3000}
    rows = [columns, *zip(*columns.values(), strict=True), ["1", ""]]
    (tmp_path / "r.csv").write_text("".join(";".join(map(str, row)) + "\n" for row in rows), encoding="utf-16")

    def learn(*flags):
        code = main(["structure", str(tmp_path / "r.csv"), "--json", *flags])
        out, err = capsys.readouterr()
        return json.loads(out) if code == 0 else (code, err)

    return learn


def test_it_orients_what_the_records_can_and_no_more(learn):
    found = learn()
    assert (found["arcs"], found["undirected"]) == (TRUE_ARCS, [["age", "sag"]])
    assert (found["binned"], list(found["left_out"]), found["incomplete_rows"]) == (["noise"], ["site"], 1)


@pytest.mark.parametrize("flag", ["--require=age:sag", "--forbid=sag:age"])
def test_knowledge_settles_a_direction(learn, flag):
    found = learn(flag)
    assert (found["arcs"], found["undirected"]) == ([["age", "sag"], *TRUE_ARCS], [])


def test_constraints_hold_even_against_the_records(learn):
    for cause, effect in itertools.permutations(["heat", "bearing", "noise", "age"], 2):
        assert [cause, effect] in learn(f"--require={cause}:{effect}")["arcs"]
        found = learn(f"--forbid={cause}:{effect}")
        assert [cause, effect] not in found["arcs"]
        assert sorted([cause, effect]) not in found["undirected"]
    found = learn("--forbid=age:sag", "--forbid=sag:age")
    assert (found["arcs"], found["undirected"]) == (TRUE_ARCS, [])


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--require=age:sag", "--forbid=age:sag"], "both required and forbidden"),
        (["--require=age:sag", "--require=sag:age"], "is a loop"),
        (["--require=age:sags"], "did you mean 'sag'"),
        (["--require=site:sag"], "never changes"),
    ],
)
def test_impossible_constraints_are_refused(learn, flags, words):
    code, message = learn(*flags)
    assert code == 2
    assert words in message


def test_without_the_library_it_names_the_extra(learn, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyagrum", None)
    assert "`causal` extra" in learn()[1]
