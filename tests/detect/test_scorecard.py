"""The labelled flights. Each target that is met stays met."""

import pytest

from benchmarks import detection
from tests.support import shared

KNOWN_MISSES = {"log_0041: motor 2 before 143.2 s"}


@pytest.mark.parametrize("section", ["sitl", "healthy_real", "injected", "crazypad", "crashes"])
def test_targets(section):
    lines = list(getattr(detection, section)(shared("flights")))
    assert lines
    assert [line for line in lines if line.met is False and line.case not in KNOWN_MISSES] == []
