import pytest

from precompute_server._demo.cast import FAULT, cast
from precompute_server._demo.story import Story

CAST = cast()
ALARM = {"id": "a", "state": "raised", "severity": "warning", "component": "rotor.3", "message": "It drags."}


@pytest.fixture
def story():
    story = Story(CAST, began_unix_s=1000)
    story.advance(FAULT.onset_s + 2, {})
    return story


def test_an_event_that_is_sent_again_is_shown_once(story):
    assert "rotor.3" in story.hear(CAST.faulty.name, "event", ALARM)
    assert story.hear(CAST.faulty.name, "event", ALARM) is None
    assert "named motor 3 2.0 s after" in story.summary()[-1]


def test_an_alarm_on_another_motor_or_vehicle_is_no_detection(story):
    story.hear(CAST.faulty.name, "event", {**ALARM, "component": "rotor.1"})
    story.hear(CAST.healthy.name, "event", ALARM)
    assert "No alarm named motor 3" in story.summary()[-1]


def test_the_past_is_neither_shown_nor_counted(story):
    assert story.hear(CAST.faulty.name, "event", {**ALARM, "time": 999}) is None
    assert story.summary()[-1].endswith("Alarms: 0.")
