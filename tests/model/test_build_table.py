import hashlib
import subprocess
import sys

import pytest

from edge_agent._table.file import load
from firmware_bridge import InputError
from precompute_server import build_table
from tests.support import ROOT

MODEL = ROOT / "examples/electromigration.toml"


def test_it_takes_text_or_paths_and_gives_the_hash_of_what_it_wrote(tmp_path):
    table = tmp_path / "table.sqlite"
    digest = build_table(str(MODEL), str(table))
    assert digest == hashlib.sha256(table.read_bytes()).hexdigest() == load(table).digest
    assert build_table(MODEL, tmp_path / "again.sqlite") == digest


@pytest.mark.parametrize(
    ("model", "table", "words"),
    [
        ("missing.toml", "table.sqlite", "missing.toml"),
        ("broken.toml", "table.sqlite", "broken.toml"),
        ("broken.toml", "./broken.toml", "is the model itself"),
        (MODEL, "broken.toml/table.sqlite", "a place that can be written"),
        (MODEL, "", "a place that can be written"),
        (MODEL, "a\0b", "NUL"),
    ],
)
def test_bad_input_is_an_input_error_and_writes_nothing(tmp_path, monkeypatch, model, table, words):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "broken.toml").write_text("[")
    with pytest.raises(InputError, match=words):
        build_table(model, table)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"broken.toml": "["}


def test_the_import_is_light_and_the_command_names_the_missing_extra(tmp_path):
    script = f"""
import sys
sys.modules["scipy"] = None
import precompute_server
assert "numpy" not in sys.modules
from precompute_server._cli import main
sys.exit(main(["build", {str(MODEL)!r}, "-o", {str(tmp_path / "table.sqlite")!r}]))
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=ROOT)
    assert result.returncode == 1
    assert "install the `ground` extra" in result.stderr
