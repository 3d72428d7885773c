"""Accelerometers that hit the end of their range in flight."""

from collections import deque
from collections.abc import Callable
from statistics import fmean
from typing import Any

from edge_agent._detectors.alarms import Finding, Severity
from edge_agent._detectors.check import NORMAL_S, Check, Indicator
from edge_agent._detectors.imu.common import shaking_explained
from edge_agent._detectors.trace import Trace
from firmware_bridge._samples import Vibration

_WINDOW_S = 5
_LAG_S = 4  # Lets a touchdown show itself, and the checks that can name a cause speak first.
_OVER_USUAL = 10.0
_HABIT_S = 5  # Seconds with a clip in one flight.


class ClippingCheck(Check):
    def handlers(self) -> dict[type, Callable[[Any], None]]:
        return {Vibration: self._vibration}

    def start_flight(self) -> None:
        self._second: int | None = None
        self._waiting: deque[tuple[float, int]] = deque()
        self._window: deque[int] = deque(maxlen=_WINDOW_S)
        self._total = self._seconds = self._clipping_s = 0
        self._burst = False
        self._trace = Trace("Clips per second")

    def _vibration(self, sample: Vibration) -> None:
        if self.context.phase.airborne:
            self._second = (self._second or 0) + sample.new_clips

    def tick(self, t: float) -> None:
        clips, self._second = self._second, None
        if self.context.upset or not self.context.phase.airborne:
            self._waiting.clear()
        elif clips is not None and self.context.flying:
            self._waiting.append((t, clips))
            if t - self._waiting[0][0] >= _LAG_S:
                self._judge(*self._waiting.popleft())

    def _judge(self, t: float, clips: int) -> None:
        self._window.append(clips)
        self._trace.add(t, clips)
        self._total += clips
        self._seconds += 1
        self._clipping_s += clips > 0
        recent = sum(self._window)
        rates = [(self._total - recent) / max(self._seconds - _WINDOW_S, 1)]
        if reference := self.context.reference("imu", "clips_per_s"):
            rates.append(reference.centre)
        limit = max(self.context.settings.clipping_burst, _OVER_USUAL * _WINDOW_S * fmean(rates))
        if recent - max(self._window) > limit:  # Without the worst second, which may be one bump.
            self._burst = True
            self._raise("warning", f"The accelerometers clipped {recent} times in {_WINDOW_S} s of violent shaking.")
        elif self._clipping_s >= _HABIT_S and clips:
            self._raise("info", "The accelerometers clip now and then; softer mounting would help the autopilot.")

    def _raise(self, severity: Severity, message: str) -> None:
        if not shaking_explained(self.context):
            evidence = {"recent_clips": sum(self._window), "clips": self._total, "series": self._trace.series()}
            self.context.alarms.raise_(Finding("clipping", "imu", severity, message, evidence))

    def end_flight(self) -> list[Indicator]:
        if self._seconds >= NORMAL_S and not self._burst:
            alarm = self.context.alarms.get("clipping", "imu")
            if alarm and (alarm["severity"] != "info" or self._clipping_s < _HABIT_S):
                self.context.clear_earlier("clipping", "imu", "A whole flight has passed without such clipping.")
            if not (self.context.upset or shaking_explained(self.context)):
                self.context.reference("imu", "clips_per_s").learn(self._total / self._seconds)
        return [Indicator("frame", "clips", self._total, 0.0)] if self._seconds else []
