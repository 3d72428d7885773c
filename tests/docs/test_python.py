"""The page of Python examples runs, and names all that is public."""

import re
import subprocess
import sys

import pytest

import edge_agent
import firmware_bridge
import precompute_server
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


@pytest.mark.parametrize("package", (edge_agent, firmware_bridge, precompute_server))
def test_every_public_name_exists_and_is_on_the_page(package):
    for name in package.__all__:
        assert getattr(package, name)
        assert re.search(rf"\b{name}\b", text("python")), name


def test_importing_the_packages_leaves_numpy_for_later():
    code = "import edge_agent, firmware_bridge, precompute_server, sys; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT).returncode == 0
