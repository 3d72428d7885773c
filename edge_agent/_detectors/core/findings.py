"""What a detector returns. The pipeline acts on each; a detector itself changes nothing outside it."""

from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

from edge_agent._schema.messages import Indicator, Severity

_NOTHING: Mapping[str, Any] = MappingProxyType({})


class Alarm(NamedTuple):
    """Something is wrong. It becomes one event however often it is returned, unless its severity rises."""

    kind: str
    component: str
    severity: Severity
    message: str
    """One sentence that a pilot understands."""
    evidence: Mapping[str, Any] = _NOTHING
    subject: str = ""
    """Tells apart alarms of one kind on one component, such as two factors out of range."""


class Clear(NamedTuple):
    """Closes that alarm at once, if it is open."""

    kind: str
    component: str
    message: str
    subject: str = ""
    evidence: Mapping[str, Any] = _NOTHING


class Passed(NamedTuple):
    """This flight shows no such fault. That closes an earlier flight's alarm, but not one of this very flight, which
    must still be there to be seen after landing."""

    kind: str
    component: str
    message: str
    subject: str = ""
    measured: bool = True
    """False if this flight could not have shown the fault. Only several such flights in a row close the alarm."""


class Symptom(NamedTuple):
    """How far each motor (0: the whole vehicle) has gone towards an alarm of this kind, which is raised at about 1.

    It replaces the last one of its kind, and is what the diagnosis reads for a graded test.
    """

    kind: str
    sizes: Mapping[int, float]


class BaselineValue(NamedTuple):
    """What a part showed in a healthy flight, to be added to its baseline."""

    component: str
    name: str
    value: float


class Upset(NamedTuple):
    """The vehicle has crashed or is out of control or, if false, has recovered."""

    upset: bool


Finding = Alarm | Clear | Passed | Indicator | Symptom | BaselineValue | Upset
Findings = Iterable[Finding]
