"""Cut a flight into stress segments. One closes when a factor has moved by more than its epsilon, or time is up."""

import math
from collections import defaultdict

from edge_agent._prognostics.signals import Gauge, Level, Levels, Segment

SHORTEST_S = 5.0
LONGEST_S = 60.0
_SHARE_OF_LIFE = 0.001
_SMOOTHING = 0.3  # For each second. A gust is spread within a segment, not a new one.


def time_limit_s(life_hours: float) -> float:
    """Inference comes more often near the end of life (equation 4-7 of the thesis)."""
    return min(max(life_hours * 3600 * _SHARE_OF_LIFE, SHORTEST_S), LONGEST_S)


class SegmentCutter:
    def __init__(self) -> None:
        self.seconds = 0.0
        self._sums: dict[str, list[float]] = defaultdict(lambda: [0.0, 0.0, 0.0])
        self._smooth: dict[str, float] = {}
        self._anchor: dict[str, float] = {}

    def add(self, seconds: float, signals: Levels, stress: Levels) -> None:
        for name, (value, _) in signals.items():
            sums = self._sums[name]
            sums[0] += seconds
            sums[1] += seconds * value
            sums[2] += seconds * value * value
        self._smooth = {
            key: value + (1 - _SMOOTHING) * (self._smooth.get(key, value) - value) for key, (value, _) in stress.items()
        }
        if not self.seconds:
            self._anchor = self._smooth
        self.seconds += seconds

    def is_due(self, gauges: dict[str, Gauge], limit_s: float) -> bool:
        if self.seconds < SHORTEST_S:
            return False
        return (
            self.seconds >= limit_s
            or self._smooth.keys() != self._anchor.keys()
            or any(abs(value - self._anchor[key]) > gauges[key].factor.epsilon for key, value in self._smooth.items())
        )

    def peek(self) -> Segment:
        levels = {}
        for name, (seconds, total, squares) in self._sums.items():
            mean = total / seconds
            spread = math.sqrt(max(squares / seconds - mean * mean, 0))
            levels[name] = Level(float(f"{mean:.5g}"), float(f"{spread:.3g}") if spread > 1e-6 * abs(mean) else 0.0)
        return Segment(round(self.seconds, 3), levels)

    def cut(self) -> Segment:
        segment = self.peek()
        self.seconds = 0.0
        self._sums.clear()
        return segment
