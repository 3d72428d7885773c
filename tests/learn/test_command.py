import json

import pytest

from edge_agent._pipeline.memory import segment_columns
from edge_agent._prognostics.history import Service
from edge_agent._prognostics.signals import Segment
from edge_agent._table.file import load, to_bytes
from precompute_server._cli import main
from precompute_server._simulation.ageing import Habits, Truth, age_fleet
from tests.learn.recovery import MODEL
from tests.support.fleet import event, keep, message
from tests.support.models import table_from


def messages(vehicle, sorties):
    hours = 0.0
    for number, sortie in enumerate(sorties):
        segments = [entry for entry in sortie.flight if isinstance(entry, Segment)]
        hours += sum(segment.seconds for segment in segments) / 3600
        flight = {"id": f"f{number}", "flight_hours": hours, "segments": segment_columns(segments), "indicators": []}
        yield message("flight", flight, vehicle)
        for seq, service in enumerate(entry for entry in sortie.after if isinstance(entry, Service)):
            speed_table = {"action": service.action, "part": service.part}
            fields = {"kind": "service", "seq": seq, "flight_hours": hours, "evidence": speed_table}
            yield message("event", event(f"e{number}-{seq}", **fields), vehicle)


@pytest.fixture
def command(tmp_path):
    (tmp_path / "prior.sqlite").write_bytes(to_bytes(table_from(MODEL)))
    return ["learn", "--state", str(tmp_path), "--table", str(tmp_path / "prior.sqlite"), "-o", str(tmp_path / "new")]


def test_it_learns_from_the_store_and_prints_its_checks(tmp_path, command, capsys):
    for vehicle, sorties in age_fleet(table_from(MODEL), 4, 30, Truth(rate=2), Habits(flight_hours=40)).items():
        keep(tmp_path, *messages(vehicle, sorties))
    assert main(command) == 0
    printed = capsys.readouterr().out
    for words in (
        "the parameters are wrong",
        "R-hat 1.0",
        "ESS",
        "On 4 held-out vehicles",
        "clearly better",
        load(tmp_path / "new").digest,
    ):
        assert words in printed


def test_it_says_why_one_vehicle_proposes_no_table(tmp_path, command, capsys):
    for vehicle, sorties in age_fleet(table_from(MODEL), 1, 60, Truth(rate=2), Habits(flight_hours=40)).items():
        keep(tmp_path, *messages(vehicle, sorties))
    assert main(command) == 0
    assert "No table is proposed: it takes 3 vehicles" in capsys.readouterr().out


def test_an_empty_store_writes_nothing(tmp_path, command, capsys):
    keep(tmp_path)
    assert main(command) == 0
    assert "Too little data" in capsys.readouterr().out
    assert main([*command, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["table"] is None
    assert not (tmp_path / "new").exists()


def test_the_prior_is_never_overwritten(tmp_path, command, capsys):
    keep(tmp_path)
    assert main([*command, "-o", str(tmp_path / "prior.sqlite")]) == 2
    assert "overwrite" in capsys.readouterr().err
