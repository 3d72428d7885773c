"""One fault on an arm has many symptoms. It gets one alarm, from the check that sees it first."""

from edge_agent._detectors.alarms import SEVERITIES, Finding
from edge_agent._detectors.check import Context


def arm(motor: int) -> str:
    return f"propulsion.{motor}"


def raise_on_arm(context: Context, finding: Finding) -> None:
    """It replaces a milder or vaguer alarm for the same fault, and yields to any other on its arm."""
    rivals = [alarm for alarm in context.arm_alarms() if alarm["component"] == finding.component]
    if all(SEVERITIES.index(alarm["severity"]) < SEVERITIES.index(finding.severity) for alarm in rivals):
        context.alarms.clear_all(rivals.__contains__, "Replaced by a more severe alarm.")
        if (shaking := context.alarms.get("vibration", "propulsion")) and shaking["flight"] == context.flight:
            context.alarms.clear("vibration", "propulsion", "Replaced by an alarm that names the arm.")
        context.alarms.raise_(finding)
