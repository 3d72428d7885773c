from hypothesis import given
from hypothesis import strategies as st

from precompute_server._views.terminal import describe, event_line, health_line

ALARM = {"seq": 4, "t": 31.2, "state": "raised", "severity": "warning", "component": "rotor.3", "message": "It drags."}


def test_health_gives_the_interval_its_basis_and_the_parts_in_trouble():
    components = {"rotor.3": {"state": "degraded", "basis": "prior"}, "imu": {"state": "ok", "basis": "prior"}}
    life = {"p05": 4.26, "p50": 120.4, "p95": 1300}
    payload = {"t": 12, "state": "degraded", "reliability": 0.99999, "rul_hours": life, "components": components}
    assert health_line(payload) == (
        "   12 s  health    degraded; reliability 0.9999; life 120 h (4.26 to 1,300) from priors; degraded: rotor.3"
    )


def test_a_life_that_is_only_an_upper_bound_says_so():
    assert "life at most 12 h" in health_line({"rul_hours": {"p50": 12}, "rul_is_upper_bound": True})


def test_missing_health_reads_as_unknown():
    assert health_line({"rul_hours": None}).split() == ["health", "unknown;", "life", "unknown"]


def test_an_event_says_whether_it_is_raised_or_cleared():
    assert event_line(ALARM) == "   31 s  WARNING   rotor.3: It drags."
    assert event_line({**ALARM, "state": "cleared"}) == "   31 s  cleared   rotor.3: It drags."


def test_text_cannot_drive_the_terminal():
    assert event_line({**ALARM, "message": "a\x1b[2J\r\nb\x9b\u202ec"}).endswith("a [2J b c")


FIELDS = st.sampled_from([*ALARM, "reliability", "rul_hours", "p50", "components", "online", "table", "duration_s"])
VALUES = st.recursive(
    st.none() | st.floats() | st.integers(-(2**63), 2**64) | st.text() | st.binary(),
    lambda inner: st.dictionaries(FIELDS, inner),
    max_leaves=6,
)


@given(st.sampled_from(["health", "event", "status", "flight"]), st.dictionaries(FIELDS, VALUES))
def test_any_payload_gives_one_printable_line(leaf, payload):
    assert describe(leaf, payload).isprintable()
