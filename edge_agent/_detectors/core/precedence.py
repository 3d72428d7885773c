"""One fault has many symptoms, and gets one alarm. These rules say which alarm gives way to which."""

from collections.abc import Collection

from edge_agent._detectors.core.findings import Alarm, Clear, Findings
from edge_agent._detectors.core.state import FlightState
from edge_agent._schema.messages import SEVERITIES


def arm(motor: int) -> str:
    return f"propulsion.{motor}"


def raise_on_arm(flight: FlightState, alarm: Alarm) -> Findings:
    """It replaces a milder, vaguer or older alarm, and yields to any other of this flight on its arm."""
    rivals = [rival for rival in flight.arm_alarms() if rival.component == alarm.component]
    current = filter(flight.is_current, rivals)
    if all(SEVERITIES.index(rival.severity) < SEVERITIES.index(alarm.severity) for rival in current):
        for rival in rivals:
            yield Clear(rival.kind, rival.component, "Replaced by a newer or more severe alarm.", rival.subject)
        if (shaking := flight.alarm("vibration", "propulsion")) and shaking.flight == flight.id:
            yield Clear("vibration", "propulsion", "Replaced by an alarm that names the arm.")
        yield alarm


def raise_one_of(flight: FlightState, alarm: Alarm, kinds: Collection[str], seen: Collection[str]) -> Findings:
    """`kinds` are symptoms of the same trouble in one part, and `seen` those that this flight has shown.

    The first to show stands for all, until a more severe one does. One left from an earlier flight hides nothing.
    """
    for kind in kinds:
        if kind != alarm.kind and (other := flight.alarm(kind, alarm.component, alarm.subject)):
            if kind in seen and SEVERITIES.index(other.severity) >= SEVERITIES.index(alarm.severity):
                return
            yield Clear(kind, alarm.component, "Replaced by a newer alarm.", alarm.subject)
    yield alarm


def shaking_explained(flight: FlightState) -> bool:
    """Whether this flight has an alarm for it already, or has traced a fault that would cause it to one arm."""
    return any(map(flight.is_current, [*flight.arm_alarms(), flight.alarm("vibration", "propulsion")]))
