"""One alarm for a part at a time, held until a later flight shows that the part is sound."""

from collections.abc import Collection

from edge_agent._detectors.alarms import SEVERITIES, Finding
from edge_agent._detectors.check import Context

PROOF_S = 20
"""The seconds of flight that it takes to call a part sound."""
_UNCHECKED_FLIGHTS = 5


def report(context: Context, finding: Finding, kinds: Collection[str] = (), seen: Collection[str] = ()) -> None:
    """`kinds` are symptoms of the same trouble, and `seen` those that this flight has shown.

    The first to show stands for all, until a more severe one does. One left from an earlier flight hides nothing.
    """
    context.notes(finding.component).pop(f"unchecked/{finding.subject}", None)
    for kind in kinds:
        if kind != finding.kind and (other := context.alarms.get(kind, finding.component, finding.subject)):
            if kind in seen and SEVERITIES.index(other["severity"]) >= SEVERITIES.index(finding.severity):
                return
            context.alarms.clear(kind, finding.component, "Replaced by a newer alarm.", finding.subject)
    context.alarms.raise_(finding)


def acquit(context: Context, kind: str, component: str, subject: str, checked: bool) -> None:
    """After a flight with no symptom. `checked` says whether this one could have shown."""
    alarm = context.alarms.get(kind, component, subject)
    if alarm is None or alarm["flight"] == context.flight:
        return
    notes, key = context.notes(component), f"unchecked/{subject}"
    unchecked = notes.pop(key, 0) + 1
    if checked:
        context.alarms.clear(kind, component, f"The {component} was normal throughout a later flight.", subject)
    elif unchecked >= _UNCHECKED_FLIGHTS:
        message = f"Closed because it could not be measured in {unchecked} flights; it may still hold."
        context.alarms.clear(kind, component, message, subject)
    else:
        notes[key] = unchecked
