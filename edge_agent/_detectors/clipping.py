"""Accelerometers that hit the end of their range in flight."""

from collections import deque
from dataclasses import dataclass

from edge_agent._detectors.core.detector import NORMAL_S, Detector, DiagnosticTest
from edge_agent._detectors.core.findings import Alarm, BaselineValue, Findings, Passed
from edge_agent._detectors.core.precedence import shaking_explained
from edge_agent._detectors.core.trace import Trace
from edge_agent._schema.messages import Indicator, Severity
from firmware_bridge._samples import Vibration

_WINDOW_S = 5
_LAG_S = 4  # Lets a touchdown show itself, and the checks that can name a cause speak first.
_OVER_USUAL = 10.0
_HABIT_S = 5  # Seconds with a clip in one flight.


@dataclass(frozen=True)
class Settings:
    clipping_burst: float = 500.0
    """Clips within five seconds that make a warning. A badly damped but sound vehicle reaches half of this."""


class ClippingDetector(Detector):
    alarms = {"clipping": ()}
    baselined = ("clipping",)
    settings = Settings()
    tests = (DiagnosticTest("clipping", "clipping"),)

    def start_flight(self) -> None:
        self._second: int | None = None
        self._waiting: deque[tuple[float, int]] = deque()
        self._window: deque[int] = deque(maxlen=_WINDOW_S)
        self._total = self._seconds = self._clipping_s = 0
        self._burst = False
        self._trace = Trace("Clips per second")

    def on_vibration(self, sample: Vibration) -> None:
        if self.flight.phase.airborne:
            self._second = (self._second or 0) + sample.new_clips

    def tick(self, t: float) -> Findings:
        clips, self._second = self._second, None
        if self.flight.upset or not self.flight.phase.airborne:
            self._waiting.clear()
        elif clips is not None and self.flight.flying:
            self._waiting.append((t, clips))
            if t - self._waiting[0][0] >= _LAG_S:
                yield from self._judge(*self._waiting.popleft())

    def _judge(self, t: float, clips: int) -> Findings:
        self._window.append(clips)
        self._trace.add(t, clips)
        self._total += clips
        self._seconds += 1
        self._clipping_s += clips > 0
        recent = sum(self._window)
        rates = [(self._total - recent) / max(self._seconds - _WINDOW_S, 1)]
        if baseline := self.flight.baseline("imu", "clips_per_s"):
            rates.append(baseline.centre)
        limit = max(self.settings.clipping_burst, _OVER_USUAL * _WINDOW_S * min(rates))
        if recent - max(self._window) > limit:  # Without the worst second, which may be one bump.
            self._burst = True
            yield from self._raise(
                "warning", f"The accelerometers clipped {recent} times in {_WINDOW_S} s of violent shaking."
            )
        elif self._clipping_s >= _HABIT_S and clips:
            yield from self._raise(
                "info", "The accelerometers clip now and then; softer mounting would help the autopilot."
            )

    def _raise(self, severity: Severity, message: str) -> Findings:
        if not shaking_explained(self.flight):
            evidence = {"recent_clips": sum(self._window), "clips": self._total, "series": self._trace.series()}
            yield Alarm("clipping", "imu", severity, message, evidence)

    def end_flight(self) -> Findings:
        if self._seconds >= NORMAL_S and not self._burst:
            alarm = self.flight.alarm("clipping", "imu")
            if alarm and (alarm.severity != "info" or self._clipping_s < _HABIT_S):
                yield Passed("clipping", "imu", "A whole flight has passed without such clipping.")
            if not (self.flight.upset or self.flight.alarmed("propulsion")):
                yield BaselineValue("imu", "clips_per_s", self._total / self._seconds)
        if self._seconds:
            yield Indicator("frame", "clips", self._total, 0.0)
