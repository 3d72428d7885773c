"""The page of Python examples runs, and names all that is public."""

import re
import subprocess
import sys

import pytest

import edge_agent
import firmware_bridge
import precompute_server
from edge_agent._detectors.core.streams import STREAMS
from precompute_server._simulation.scenario import Airframe, Fault, Flight, Telemetry
from precompute_server._simulation.tlog import write_tlog
from tests.support import ROOT
from tests.support.manual import snippets, text

PRINTED = [
    r"The pack fell to \d+\.\d V",
    "propulsion.2",
    r"with 1 alarms\nRotor 1 has about \d+ h",
    "True",
    "[0-9a-f]{64}",
]


def test_the_examples_print_what_they_should(tmp_path, monkeypatch, capsys):
    write_tlog(
        tmp_path / "flight.tlog",
        Airframe(seed=3),
        Flight(seed=1, duration_s=45, faults=(Fault("bearing", 30, 2, 0.3),)),
        Telemetry(),
    )
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)
    for snippet, printed in zip(snippets("python", "python"), PRINTED, strict=True):
        exec(snippet, {})
        assert re.search(printed, capsys.readouterr().out)
        if "state=" in snippet:
            exec(snippet, {})
            assert not capsys.readouterr().out


def test_the_examples_have_the_right_types(tmp_path):
    files = [tmp_path / f"example_{number}.py" for number in range(len(PRINTED))]
    for file, snippet in zip(files, snippets("python", "python"), strict=True):
        file.write_text(snippet)
    line = [sys.executable, "-m", "mypy", "--strict", "--follow-imports=silent", *files]
    result = subprocess.run(line, cwd=ROOT, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout


def test_every_stream_is_on_the_page():
    assert [stream for stream in STREAMS if f"`{stream}`" not in text("python")] == []


@pytest.mark.parametrize("package", (edge_agent, firmware_bridge, precompute_server))
def test_every_public_name_exists_and_is_on_the_page(package):
    for name in package.__all__:
        assert getattr(package, name)
        assert re.search(rf"\b{name}\b", text("python")), name


def test_importing_the_packages_leaves_numpy_for_later():
    code = "import edge_agent, firmware_bridge, precompute_server, sys; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT).returncode == 0
