"""What these checks share."""

from edge_agent._detect.check import Context

GRAVITY_M_S2 = 9.80665
NORMAL_S = 15.0
"""This much normal flight clears an earlier flight's alarm."""


def clear_earlier(context: Context, kind: str, component: str, message: str) -> None:
    """Clear the alarm unless the present flight raised it."""
    if (alarm := context.alarms.get(kind, component)) and alarm["flight"] != context.flight:
        context.alarms.clear(kind, component, message)


def arm_alarmed(context: Context) -> bool:
    """Whether a fault has been traced to one arm. The shaking that it causes is then no news."""
    return any(
        alarm["severity"] != "info" and alarm["component"].startswith("propulsion.")
        for alarm in context.alarms.open.values()
    )


def shaking_explained(context: Context) -> bool:
    return arm_alarmed(context) or context.alarms.get("vibration", "propulsion") is not None
