"""The labelled flights. Each target that is met stays met."""

import pytest

from benchmarks import detection
from tests.support import shared
from tests.support.logs import labelled_seconds

KNOWN_MISSES = {"log_0041: motor 2 before 143.2 s"}


@pytest.mark.parametrize("section", ["sitl", "injected", "crazypad", "crashes"])
def test_targets(section):
    lines = list(getattr(detection, section)(shared("flights")))
    assert lines
    assert [line for line in lines if line.met is False and line.case not in KNOWN_MISSES] == []


def test_the_healthy_real_flights_replay_with_their_flight_time_and_at_most_one_warning():
    runs, labels = detection.healthy_runs(shared("flights/real")), labelled_seconds("")
    assert len(runs) >= 15
    seconds = {name: run.hours * 3600 for name, run in runs.items()}
    assert seconds == pytest.approx({name: labels[name] for name in runs}, abs=0.3)
    assert sum(len(run.warnings) for run in runs.values()) <= 1
