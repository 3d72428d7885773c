"""Say no once for each message, and only so often."""

from collections.abc import Callable
from typing import Any

from edge_agent._schema.messages import Severity
from edge_agent._store.tables import update_state
from edge_agent._updates.host import Host
from edge_agent._updates.wire import RefusalError
from firmware_bridge._intake import printable

_REMEMBERED = 64
_BURST = 10
_REFILL_S = 60.0
_UNSIGNED = ("no_trust", "forged", "altered")


class Refusals:
    """Signed and unsigned messages have an allowance and a memory each, so that noise cannot hide a real answer."""

    def __init__(self, host: Host, clock: Callable[[], float]) -> None:
        self._host, self._clock = host, clock
        self._allowance: dict[str, tuple[float, float]] = {}
        self._unreported = 0

    def given(self, envelope: str, reason: str) -> bool:
        return f"{envelope} {reason}" in update_state(self._host.record).get(_memory(reason), ())

    def report(self, kind: str, envelope: str, refusal: RefusalError, evidence: dict[str, Any]) -> None:
        reason, state = refusal.reason, update_state(self._host.record)
        if self.given(envelope, reason):
            return
        memory = _memory(reason)
        if not self._spend(memory):
            self._unreported += 1
            return
        state[memory] = [*state.get(memory, ()), f"{envelope} {reason}"][-_REMEMBERED:]
        what = "A table update" if kind == "table_update" else "An order"
        message = f"{what} was refused: {printable(str(refusal), 300)}."
        outcome = {"outcome": "refused", "reason": reason, "envelope": envelope, **evidence}
        state[f"last_{kind}"] = {**outcome, "message": message}
        severity: Severity = "warning" if reason in ("forged", "altered") else "info"
        self._host.report(kind, severity, message, {**outcome, "unreported": self._unreported})
        self._unreported = 0

    def _spend(self, memory: str) -> bool:
        now = self._clock()
        left, then = self._allowance.get(memory, (_BURST, now))
        left = min(left + (now - then) / _REFILL_S, _BURST)
        self._allowance[memory] = (left - 1 if left >= 1 else left, now)
        return left >= 1


def _memory(reason: str) -> str:
    return "refused_unsigned" if reason in _UNSIGNED else "refused_signed"
