"""The command, on a stored vehicle."""

import json

import pytest

from precompute_server._cli import main
from tests.support.fleet import event, health, keep, message


@pytest.fixture
def maintain(tmp_path, capsys):
    failure = event(kind="service", severity="info", evidence={"action": "failed", "part": "rotor.3"})
    keep(tmp_path, message("health", health()), message("event", failure))
    return lambda *more: (main(["maintain", "--state", str(tmp_path), "--vehicle", "one", *more]), *capsys.readouterr())


def test_a_failed_part_is_replaced_now_and_assumptions_are_named(maintain):
    code, out, _ = maintain("--factor", "humidity", "--mission", "2", "--set", "ambient_temperature=300")
    assert code == 0
    for words in ("replace rotor.3 (cost 60, assumed)", "across humidity", "Beyond the table", "another stands in"):
        assert words in out
    report = json.loads(maintain("--json")[1])
    assert report["renewal_gains"]["parts"][0]["part"] == "rotor.3"


def test_hours_that_the_ground_never_saw_are_owned_up_to(maintain, tmp_path):
    assert "2.0 h more that are not recorded" in maintain()[1]
    segments = {"seconds": [7200], "mean": {}, "spread": {}}
    keep(tmp_path, message("flight", {"id": "f", "segments": segments, "indicators": []}))
    assert "not recorded" not in maintain()[1]


@pytest.mark.parametrize(
    "more", [["--vehicle", "two"], ["--set", "humidity=3"], ["--mission", "1", "--set", "humidity"], ["--risk", "5"]]
)
def test_bad_input_gets_one_line(maintain, more):
    code, out, error = maintain(*more)
    assert (code, out, error.count("\n")) == (2, "", 1)
