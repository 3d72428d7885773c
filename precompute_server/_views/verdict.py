"""Can it fly? The page and the report each list what they know, and this decides."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from edge_agent._schema.text import describe_risk, fault_title
from precompute_server._fleet.validation import mapping, name, number

ORDER = ("no-go", "caution", "unknown", "go")
"""The worst comes first."""
CAUTION_RISK, NO_GO_RISK = 0.005, 0.05
_LIMIT_HOURS = 0.5
"""A longer flight is held to the caution limit for each half hour, or no vehicle would be sound enough to make it."""
_MAX_FAULTS = 50


class Concern(NamedTuple):
    """Something that speaks against flying, unless its severity is `info`."""

    severity: str
    reason: str
    event: int | None = None
    cleared: bool = False
    """It has gone away, but nothing shows that it was repaired."""


class Verdict(NamedTuple):
    word: str
    reason: str
    event: int | None = None
    """The number of the alarm that decides it."""


class FlightRisk(NamedTuple):
    """The one figure that every view gives for the next flight."""

    chance: float
    wear_only: bool
    """An older agent knows nothing of faults."""
    hours: float | None

    def sentence(self) -> str:
        return describe_risk(self.chance, self.wear_only)


def flight_risk(health: Mapping[str, Any]) -> FlightRisk | None:
    flight = mapping(health.get("next_flight"))
    total, worn = number(flight.get("total_risk")), number(flight.get("risk"))
    chance = worn if total is None else total
    return None if chance is None else FlightRisk(chance, total is None, number(flight.get("hours")))


def open_faults(health: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Those that are well formed, each with a title, and the likeliest first."""
    listed = health.get("faults")
    faults = [
        {**fault, "title": fault_title(dict(fault))}
        for fault in map(mapping, listed[:_MAX_FAULTS] if isinstance(listed, list) else ())
        if name(fault.get("fault")) and name(fault.get("part")) and number(fault.get("probability")) is not None
    ]
    return sorted(faults, key=lambda fault: -fault["probability"])


def health_concerns(health: Mapping[str, Any]) -> list[Concern]:
    """What the vehicle's belief says against flying, apart from its alarms."""
    concerns = [Concern(_severity(risk), risk.sentence())] if (risk := flight_risk(health)) else []
    for state, severity in (("critical", "critical"), ("degraded", "warning")):
        if unwell := [key for key, part in mapping(health.get("components")).items() if part.get("state") == state]:
            concerns.append(Concern(severity, f"{', '.join(unwell[:4])}: {state}."))
        if health.get("state") == state:
            concerns.append(Concern(severity, f"It reports itself {state}."))
    return concerns


def decide(concerns: Iterable[Concern], doubt: str | None, all_clear: str) -> Verdict:
    """The first of the gravest concerns decides. With none it is Go, unless there is `doubt` that one would show."""
    verdicts = [
        Verdict("no-go" if severity == "critical" and not cleared else "caution", reason, event)
        for severity, reason, event, cleared in concerns
        if severity != "info"
    ]
    verdicts.append(Verdict("unknown", doubt) if doubt else Verdict("go", all_clear))
    return min(verdicts, key=lambda verdict: ORDER.index(verdict.word))


def _severity(risk: FlightRisk) -> str:
    if risk.chance >= NO_GO_RISK:
        return "critical"
    return "warning" if risk.chance >= CAUTION_RISK * max((risk.hours or 0.0) / _LIMIT_HOURS, 1.0) else "info"
