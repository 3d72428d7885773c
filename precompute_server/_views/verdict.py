"""Can it fly? The page and the report each list what they know, and this decides."""

from collections.abc import Iterable
from typing import NamedTuple

ORDER = ("no-go", "caution", "unknown", "go")
"""The worst comes first."""
CAUTION_RISK, NO_GO_RISK = 0.005, 0.05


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


def decide(concerns: Iterable[Concern], doubt: str | None, all_clear: str) -> Verdict:
    """The first of the gravest concerns decides. With none it is Go, unless there is `doubt` that one would show."""
    verdicts = [
        Verdict("no-go" if severity == "critical" and not cleared else "caution", reason, event)
        for severity, reason, event, cleared in concerns
        if severity != "info"
    ]
    verdicts.append(Verdict("unknown", doubt) if doubt else Verdict("go", all_clear))
    return min(verdicts, key=lambda verdict: ORDER.index(verdict.word))


def risk_severity(risk: float) -> str:
    """For the chance of failing during the next flight."""
    return "critical" if risk >= NO_GO_RISK else "warning" if risk >= CAUTION_RISK else "info"
