"""Pass on the autopilot's own warnings. They are never counted as our detections."""

import re
from collections.abc import Callable
from typing import Any

from edge_agent._detectors.alarms import Finding, Severity
from edge_agent._detectors.check import Check, Context
from firmware_bridge._intake import printable
from firmware_bridge._samples import Text

_KIND = "autopilot_message"
_SYSLOG_CRITICAL, _SYSLOG_WARNING = 2, 4
_QUIET_S = 30.0
_MAX_OPEN = 12
_READING = re.compile(r"\d+\.\d+|\d{2,}")  # Changes from one repeat to the next, unlike a motor's number.


class AutopilotCheck(Check):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._heard: dict[str, float] = {}

    def handlers(self) -> dict[type, Callable[[Any], None]]:
        return {Text: self._text}

    def tick(self, t: float) -> None:
        """The autopilot never takes a warning back, so one ends when it is no longer repeated."""
        for alarm in [alarm for alarm in self.context.alarms.open.values() if alarm["kind"] == _KIND]:
            if t - self._heard.setdefault(alarm["subject"], t) > _QUIET_S:
                self._drop(alarm["subject"])

    def _text(self, sample: Text) -> None:
        if sample.severity > _SYSLOG_WARNING:
            return
        text = printable(sample.text, 200).strip()
        subject = _READING.sub("#", text)
        if subject not in self._heard and len(self._heard) >= _MAX_OPEN:
            self._drop(min(self._heard, key=self._heard.__getitem__))
        self._heard[subject] = sample.t
        # `critical` means land, which makes sense only in flight. ArduPilot sends routine pre-arm notes as critical.
        severity: Severity = (
            "critical" if sample.severity <= _SYSLOG_CRITICAL and self.context.phase.airborne else "warning"
        )
        if text.startswith(("PreArm", "Preflight")):
            severity = "info"
        evidence = {"text": text, "syslog_severity": sample.severity}
        self.context.alarms.raise_(
            Finding(_KIND, "autopilot", severity, f"The autopilot says: {text}", evidence, subject)
        )

    def _drop(self, subject: str) -> None:
        del self._heard[subject]
        self.context.alarms.clear(_KIND, "autopilot", "The autopilot no longer repeats this.", subject)
