"""What these checks share."""

from edge_agent._detectors.check import Context

GRAVITY_M_S2 = 9.80665


def shaking_explained(context: Context) -> bool:
    """Whether it has an alarm already, or a fault that would cause it has been traced to one arm."""
    return bool(context.arm_alarms() or context.alarms.get("vibration", "propulsion"))
