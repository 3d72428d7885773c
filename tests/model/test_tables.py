import json
import sqlite3
from dataclasses import asdict

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from edge_agent._prognostics.wear import WearState
from edge_agent._table.file import SHIPPED, from_bytes, load, to_bytes
from firmware_bridge import InputError
from precompute_server._cli import main
from precompute_server._model.builder import compute_table
from precompute_server._model.cache import Cache
from precompute_server._model.reader import SHIPPED_MODEL, read_model
from tests.support import ROOT
from tests.support.models import ELECTROMIGRATION, shipped_table, table_from


def assert_alike(ours, theirs):
    if isinstance(ours, dict):
        assert ours.keys() == theirs.keys()
        ours, theirs = [ours[key] for key in ours], [theirs[key] for key in ours]
    if isinstance(ours, list | tuple):
        for pair in zip(ours, theirs, strict=True):
            assert_alike(*pair)
    elif isinstance(ours, np.ndarray | float):
        np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-9)
    else:
        assert ours == theirs


def test_the_shipped_table_matches_the_shipped_model():
    built = table_from(SHIPPED_MODEL.read_text(encoding="utf-8"))
    assert_alike({**asdict(built), "digest": ""}, {**asdict(shipped_table()), "digest": ""})
    assert SHIPPED.stat().st_size <= 1_000_000
    assert 0 < built.notes["accuracy"]["condition_pct"] < 0.05


@pytest.mark.parametrize(("motors", "parts", "rows"), [(4, 18, 55), (6, 24, 73)])
def test_the_whole_quadcopter_is_there_and_starts_sound(motors, parts, rows):
    wear = WearState(shipped_table(), motors)
    assert (len(wear.bank.table.components), len(wear.bank.table.mechanisms)) == (9, 28)
    assert (len(wear.prognosis().parts), len(wear.bank.rows)) == (parts, rows)
    assert wear.prognosis().system.reliability > 0.999


def test_a_hot_climate_shortens_life():
    hot = table_from((ROOT / "examples/quadcopter-hot-climate.toml").read_text(encoding="utf-8"))
    usual, shorter = (WearState(table, 4).prognosis().parts for table in (shipped_table(), hot))
    for part in ("battery", "wiring", "imu"):
        assert shorter[part].life_hours[1] < 0.8 * usual[part].life_hours[1]


def test_later_builds_reuse_results_and_give_the_same_bytes(tmp_path):
    model = read_model(ROOT / "examples/electromigration.toml")
    first, second, third = Cache(tmp_path), Cache(tmp_path), Cache(tmp_path)
    data = to_bytes(compute_table(model, first))
    assert to_bytes(compute_table(model, second)) == data
    assert (first.computed > 0, second.computed) == (True, 0)
    for path in tmp_path.iterdir():
        path.write_bytes(path.read_bytes()[:200])
    assert to_bytes(compute_table(model, third)) == data


def test_a_newer_format_is_refused(tmp_path):
    path = tmp_path / "table.sqlite"
    path.write_bytes(SHIPPED.read_bytes())
    sqlite3.connect(path).execute("PRAGMA user_version = 99")
    with pytest.raises(InputError, match=r"format 99.*upgrade"):
        load(path)


@given(st.integers(0, 180_000))
def test_a_truncated_table_is_refused(length):
    with pytest.raises(InputError):
        from_bytes(SHIPPED.read_bytes()[:length], "cut")


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("a0 =", "a_0 =", "electromigration.a_0: unknown key; did you mean 'a0'?"),
        ('law = "electromigration"', 'law = "electromigation"', "did you mean 'electromigration'?"),
        ('temperature = "temperature"', 'temperature = "temp"', "'temp' is unknown"),
        ("[0.7, 0.1]", "[0.7, -0.1]", "failed: these are not a normal distribution's"),
        ("[0.7, 0.1]", "[1.7, 0.1]", "must fall in turn"),
        ("m = 3", "m = 0", "m: must stay above zero"),
        ("m = 3", "m = nan", "m: must be a number"),
        ("m = 3", "m = ", "line 24"),
        ("r = 2", "r = 2000", "overflows"),
        ('"°C"', '"°F"', "needs unit"),
        ("[20, 300]", "[20, 100]", "outside the factor's limits"),
        ("format = 1", "format = 9", "upgrade"),
        ("draws = 2048", '[functions.x]\nseries = ["y"]\n[functions.y]\nseries = ["x"]', "is a loop"),
        ("draws = 2048", '[system]\nk_of_n = ["conductor"]\nk = 2', "does not fit"),
        ("draws = 2048", '[system]\ntable = ["conductor"]', "no row covers"),
    ],
)
def test_a_wrong_model_gives_one_line(tmp_path, capsys, old, new, complaint):
    model = tmp_path / "model.toml"
    model.write_text(ELECTROMIGRATION.replace(old, new), encoding="utf-8")
    assert main(["build", str(model), "-o", str(tmp_path / "table.sqlite")]) == 2
    [line] = capsys.readouterr().err.splitlines()
    assert str(model) in line
    assert complaint in line
    assert not (tmp_path / "table.sqlite").exists()


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("hours,humdity\n1,50", "did you mean 'humidity'?"),
        ("hours,humidity\n-1,50", "line 2: hours is -1"),
        ("hours,humidity\n1,damp", "line 2: 'damp'"),
        ("hours,humidity\n", "no rows"),
        ("humidity\n50", "no header row"),
    ],
)
def test_a_wrong_profile_gives_one_line(tmp_path, capsys, text, complaint):
    (tmp_path / "profile.csv").write_text(text)
    assert main(["predict", str(SHIPPED), "--profile", str(tmp_path / "profile.csv")]) == 2
    [line] = capsys.readouterr().err.splitlines()
    assert complaint in line


def test_a_profile_can_stress_one_arm_beyond_the_table(tmp_path, capsys):
    (tmp_path / "profile.csv").write_text("hours,drive_temperature,drive_temperature.2\n1,45,170\n")
    assert main(["predict", str(SHIPPED), "--profile", str(tmp_path / "profile.csv"), "--json"]) == 0
    parts = json.loads(capsys.readouterr().out)["components"]
    assert (parts["esc.1"]["rul_is_upper_bound"], parts["esc.2"]["rul_is_upper_bound"]) == (False, True)
    assert parts["esc.2"]["rul_hours"]["p50"] < parts["esc.1"]["rul_hours"]["p50"] / 5
