"""One fault on an arm has many symptoms. It gets one alarm, from the check that sees it first."""

from typing import Any

from edge_agent._detect.alarms import SEVERITIES, Finding
from edge_agent._detect.check import Context

NORMAL_S = 15.0
"""Normal flying, in a later flight, that clears an alarm."""


def arm(motor: int) -> str:
    return f"propulsion.{motor}"


def arm_alarms(context: Context) -> list[dict[str, Any]]:
    """The open warnings, and worse, that name an arm."""
    alarms = context.alarms.open.values()
    return [alarm for alarm in alarms if alarm["component"].startswith("propulsion.") and alarm["severity"] != "info"]


def raise_on_arm(context: Context, finding: Finding) -> None:
    """It replaces a milder or vaguer alarm for the same fault, and yields to any other on its arm."""
    rivals = [alarm for alarm in arm_alarms(context) if alarm["component"] == finding.component]
    if all(SEVERITIES.index(alarm["severity"]) < SEVERITIES.index(finding.severity) for alarm in rivals):
        context.alarms.clear_all(rivals.__contains__, "Replaced by a more severe alarm.")
        if (shaking := context.alarms.get("vibration", "propulsion")) and shaking["flight"] == context.flight:
            context.alarms.clear("vibration", "propulsion", "Replaced by an alarm that names the arm.")
        context.alarms.raise_(finding)


def clear_if_earlier(context: Context, kind: str, component: str, message: str) -> None:
    """An alarm of this very flight stays open, so that it is there to be seen after landing."""
    alarm = context.alarms.get(kind, component)
    if alarm and alarm["flight"] != context.flight:
        context.alarms.clear(kind, component, message)
