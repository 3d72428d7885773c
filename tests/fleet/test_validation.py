import math

import pytest

from precompute_server._fleet.validation import Item, checked

EVENT = {"id": "a", "kind": "k", "component": "imu", "state": "raised", "severity": "info", "message": ""}
OK = {"state": "ok"}


@pytest.mark.parametrize(
    ("leaf", "payload"),
    [
        ("status", {"online": False, "release": "soon"}),
        ("health", OK),
        ("health", OK | dict.fromkeys(("time", "t", "flight_hours", "reliability", "rul_hours", "components"))),
        ("health", OK | {"rul_hours": {"p50": 3, "p99": "?"}, "alarms": 7, "components": {"imu": OK | {"hours": []}}}),
        ("event", EVENT | {"id": 7, "seq": 2.5, "evidence": "none", "later": {"field": [1]}}),
        ("flight", {"id": 7, "t": "dawn"}),
    ],
)
def test_only_the_contract_is_checked_and_the_rest_passes_through(leaf, payload):
    assert checked(Item(leaf, payload)) == payload


def test_an_unknown_field_is_kept_though_its_key_is_not_text():
    part = checked(Item("health", OK | {"components": {"imu": OK | {b"\x01": math.nan}}}))["components"]["imu"]
    assert part == OK | {"01": None}


@pytest.mark.parametrize(
    ("leaf", "payload", "field"),
    [
        ("status", {"online": 1}, "online"),
        ("health", {}, "state"),
        ("health", OK | {"reliability": math.nan}, "reliability"),
        ("health", OK | {"flight_hours": 2**63}, "flight_hours"),
        ("health", OK | {"rul_hours": {"p05": -1}}, "rul_hours"),
        ("health", OK | {"components": {"imu": {}}}, "components"),
        ("health", OK | {"components": {"\x1b": OK}}, "components"),
        ("health", OK | {"components": {str(n): OK for n in range(257)}}, "components"),
        ("event", EVENT | {"severity": "`dire`" * 1000}, "severity"),
        ("event", EVENT | {"kind": "a\nb"}, "kind"),
        ("flight", {"id": True}, "id"),
    ],
)
def test_a_breach_of_the_contract_names_its_field(leaf, payload, field):
    with pytest.raises(ValueError, match=f"^`{field}` is missing or invalid$"):
        checked(Item(leaf, payload))
