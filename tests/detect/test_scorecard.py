"""The labelled flights. Each target that is met stays met."""

import pytest

from benchmarks.detection.__main__ import SECTIONS
from benchmarks.detection.logs import labelled, samples
from benchmarks.detection.scoring import fly
from tests.support import shared

KNOWN_MISSES = {"log_0041: motor 2 before 143.2 s"}


@pytest.mark.parametrize(
    "section",
    [
        "airborne",
        "sitl",
        "injected",
        "crazypad",
        "real_fades",
        "sitl_hard",
        "crashes",
        "field_crashes",
        "sensor_faults",
        "repeatability",
    ],
)
def test_targets(section):
    lines = list(SECTIONS[section](shared("flights")))
    assert lines
    assert [line for line in lines if line.met is False and line.case not in KNOWN_MISSES] == []


def test_the_healthy_real_flights_replay_with_their_armed_time():
    logs = [log for log in labelled(shared("flights"), "real") if log.healthy and log.path.suffix in (".bin", ".ulg")]
    assert len(logs) >= 15
    seconds = {log.name: fly(samples(log.path)).armed_s for log in logs}
    assert seconds == pytest.approx({log.name: float(log.labels["armed_s"]) for log in logs}, abs=0.3)


def test_history_hides_no_alarm_and_no_change_or_sensor_passes_for_a_part():
    lines = [*SECTIONS["after_earlier_flights"](shared("flights")), *SECTIONS["parts"](shared("flights"))]
    assert [line.met for line in lines] == [True] * 5, lines


def test_weather_is_not_wear():
    cases = [
        "11 % thicker air in flights 3 on",
        "11 % thicker air in alternate flights, with no pressure",
        "Cold pack in flights 3 on, reporting 0 °C",
        "Cold pack in flights 7 on, whose 0 °C reads as no sensor",
    ]
    lines = list(SECTIONS["weather"](shared("flights"), cases))
    assert [line.met for line in lines] == [True] * 4, lines
