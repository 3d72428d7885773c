from precompute_server._demo.story import FAULT, Story

ALARM = {"id": "a", "state": "raised", "severity": "warning", "component": "rotor.3", "message": "It drags."}


def test_an_event_that_is_sent_again_is_shown_once():
    story = Story()
    story.advance(FAULT.onset_s + 2, in_air=True)
    assert "rotor.3" in story.hear("event", ALARM)
    assert story.hear("event", ALARM) is None
    assert "named motor 3 2.0 s after" in story.summary()[-1]


def test_an_alarm_on_another_motor_is_no_detection():
    story = Story()
    story.advance(FAULT.onset_s + 2, in_air=True)
    story.hear("event", {**ALARM, "component": "rotor.1"})
    assert "No alarm named motor 3" in story.summary()[-1]
