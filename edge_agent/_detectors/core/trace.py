"""The recent course of a quantity, kept as evidence for an alarm."""

from collections import deque
from typing import Any

MAX_POINTS = 60


class Trace:
    def __init__(self, label: str, spacing_s: float = 0.5) -> None:
        self._label = label
        self._spacing_s = spacing_s
        self._points: deque[tuple[float, float]] = deque(maxlen=MAX_POINTS)

    def add(self, t: float, value: float) -> None:
        """The latest value always shows; older ones are thinned to the spacing."""
        if len(self._points) > 1 and self._points[-1][0] - self._points[-2][0] < self._spacing_s:
            self._points.pop()
        self._points.append((t, value))

    def series(self) -> dict[str, Any]:
        return {
            "label": self._label,
            "t": [round(t, 2) for t, _ in self._points],
            "value": [float(f"{value:.4g}") for _, value in self._points],
        }
