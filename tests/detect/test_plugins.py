"""Detectors from other packages, found through real entry points."""

import shutil
import sys
import textwrap

import pytest

from edge_agent import Event, Flight, Health, replay
from edge_agent._detectors.registry import installed
from precompute_server import build_table
from tests.support import ROOT
from tests.support.flying import hover, new_pipeline, outcome

EXAMPLE = ROOT / "examples/plugin"
HEAD = """
import math, sys
from edge_agent import *
class Plugin(Detector):
    alarms = {"mine": ()}
"""


@pytest.fixture
def install(tmp_path, monkeypatch):
    def install(body=None):
        """The example, and after it a detector with this body."""
        shutil.copy(EXAMPLE / "throttle_margin.py", tmp_path)
        (tmp_path / "plugin.py").write_text(HEAD + textwrap.indent(textwrap.dedent(body or ""), "    "))
        (folder := tmp_path / "plugins-1.dist-info").mkdir(exist_ok=True)
        (folder / "METADATA").write_text("Metadata-Version: 2.1\nName: plugins\nVersion: 1\n")
        points = "[rotorwatch.detectors]\nexample = throttle_margin:ThrottleMargin\n"
        (folder / "entry_points.txt").write_text(points + "a_second = plugin:Plugin\n" * (body is not None))
        monkeypatch.syspath_prepend(tmp_path)
        installed.cache_clear()

    yield install
    installed.cache_clear()
    for name in ("plugin", "throttle_margin"):
        sys.modules.pop(name, None)


def raised(**arguments):
    messages = replay(EXAMPLE / "overloaded.csv", **arguments)
    return {m.kind: m for m in messages if isinstance(m, Event) and m.state == "raised"}


def test_the_example_raises_its_alarm_and_reports_its_indicator(install):
    assert not raised()
    install()
    assert [(event.component, event.severity) for event in raised().values()] == [("propulsion", "warning")]
    [flight] = [m for m in replay(EXAMPLE / "overloaded.csv") if isinstance(m, Flight)]
    assert {i.name: i.value for i in flight.indicators}["peak_throttle"] == pytest.approx(0.82, abs=0.02)


def test_a_model_sets_a_plugins_settings_and_uses_its_test(install, tmp_path):
    install("""
        tests = (DiagnosticTest("my_test", "mine"),)
        def tick(self, t): return Alarm("mine", "battery", "warning", "Mine.")
    """)
    (tmp_path / "model.toml").write_text(
        'extends = "quadcopter"\n[detectors]\nmargin_throttle = 0.9\n[diagnosis.tests.my_test]\n'
        '[diagnosis.faults.mine]\npart = "battery"\nmtbf_hours = 100\ndetects = { my_test = 0.9 }\n'
    )
    build_table(tmp_path / "model.toml", tmp_path / "table.sqlite")
    [event] = raised(table=tmp_path / "table.sqlite").values()
    assert (event.kind, event.diagnosis.causes[0].fault) == ("mine", "mine")


def test_a_missing_stream_turns_a_plugins_check_off(install):
    install('alarms = {"mine": ("rpm",)}')
    off = [m for m in replay(EXAMPLE / "overloaded.csv") if isinstance(m, Health)][-1].checks_off
    assert ("mine" in off, "throttle_margin" in off) == (True, False)


@pytest.mark.parametrize(
    ("body", "kind", "said"),
    [
        ("import absent", "plugin_failed", "absent"),
        ("sys.exit(3)", "plugin_failed", "SystemExit"),
        ("def (:", "plugin_failed", "SyntaxError"),
        ('alarms = {"mine": ("sonar",)}', "plugin_failed", "sonar"),
        ('alarms = {"mine": "rpm"}', "plugin_failed", "tuples"),
        ('alarms = {"flip": ()}', "plugin_failed", "another detector"),
        ("settings = 3", "plugin_failed", "dataclass"),
        ("def on_batery(self, sample): pass", "plugin_failed", "on_battery"),
        ("def start_flight(self): 1 / 0", "plugin_failed", "ZeroDivision"),
        ("def on_outputs(self, sample): 1 / 0", "check_failed", "ZeroDivision"),
        ("def tick(self, t): sys.exit()", "check_failed", "end the program"),
        ("def tick(self, t): self.flight.upset = True", "check_failed", "Frozen"),
        ("def tick(self, t): return ['alarm']", "check_failed", "not a finding"),
        ("def tick(self, t): yield Clear('throttle_margin', 'propulsion', 'x')", "check_failed", "not in `alarms`"),
        ("def tick(self, t): yield Alarm('mine', 'imu', 'dire', 'x')", "check_failed", "dire"),
        ("def tick(self, t): yield Alarm('mine', 'a/b', 'info', 'x')", "check_failed", "component"),
        ("def tick(self, t): yield Alarm('mine', 'imu', 'info', 'x', {'a': self})", "check_failed", "serializ"),
        ("def tick(self, t): yield Alarm('mine', 'imu', 'info', 'x' * 99999)", "check_failed", "larger"),
        ("def tick(self, t):\n    while True: yield Symptom('mine', {})", "check_failed", "at once"),
        ("def end_flight(self): yield Indicator('imu', 'x', 'high', 0)", "check_failed", "value"),
        ("def end_flight(self): yield BaselineValue('imu', 'x', math.nan)", "check_failed", "finite"),
    ],
)
def test_a_broken_plugin_is_reported_and_stops_nothing(install, tmp_path, body, kind, said):
    install(body)
    events = raised(state=tmp_path / "state")
    assert events.keys() == {"throttle_margin", kind}
    assert said in events[kind].evidence["error"]


def test_the_report_of_a_broken_plugin_ends_when_it_is_removed(install, tmp_path):
    install("import absent")
    raised(state=tmp_path / "state")
    install()
    (tmp_path / "next.csv").write_text((EXAMPLE / "overloaded.csv").read_text() + "\n")
    events = [m for m in replay(tmp_path / "next.csv", tmp_path / "state") if isinstance(m, Event)]
    assert [event.state for event in events if event.kind == "plugin_failed"] == ["cleared"]


def test_a_plugins_baseline_outlasts_the_flight(install):
    install("""
        def end_flight(self):
            usual = self.flight.baseline("imu", "mine")
            yield Indicator("imu", "mine", usual.centre if usual else math.nan, 0)
            yield BaselineValue("imu", "mine", 7)
    """)
    flights = outcome(new_pipeline(), *(hover(t, t + 5, armed=t % 10 == 0) for t in range(0, 20, 5)))["flight"]
    assert [i["value"] for flight in flights for i in flight["indicators"] if i["name"] == "mine"] == [None, 7]
