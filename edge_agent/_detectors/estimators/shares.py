"""Follow one quantity of every motor against the others', and learn what is normal for it within a flight.

Taking logs and removing the median cancels what all motors share: throttle, voltage, air density, payload mass.
"""

import math
from collections import deque
from collections.abc import Sequence
from itertools import chain, cycle
from operator import sub
from statistics import NormalDist, median

BIN_S = 0.5
_WINDOW_S = 3.0
_LEAST_BINS = 3
_SLOW_WINDOW_S, _FULL_BINS = 5.0, 5  # For a slow stream, where two odd readings would carry the median of three.
_LAG_S = 3.0  # A bin is learnt only when it has proved to be neither the start of a fault nor the touchdown.
_LEAST_LEARNT_S = 4.0
_MOST_LEARNT = 240  # Learning then stops, so that slow drift is not absorbed.
_FLIGHT_BINS = 2400
_ROUGH, _CALM = 0.8, 0.35  # Percentiles. They give the same deviation unless calm spells alternate with manoeuvres.
_SIGMAS = {share: NormalDist().inv_cdf((1 + share) / 2) for share in (_ROUGH, _CALM)}

Shares = list[float]


def medians(rows: Sequence[Sequence[float]]) -> Shares:
    low, high = (len(rows) - 1) // 2, len(rows) // 2
    return [(column[low] + column[high]) / 2 for column in map(sorted, zip(*rows, strict=True))]


def alone(changes: Sequence[float]) -> tuple[int, float]:
    """The motor that has risen most, and by how much it stands clear of all the others."""
    top = max(range(len(changes)), key=changes.__getitem__)
    return top, changes[top] - sorted(changes)[-2]


def standing_out(changes: Sequence[float]) -> tuple[int, float]:
    """The same, counting for less when the others disagree among themselves, as they do in a manoeuvre."""
    top, margin = alone(changes)
    others = sorted(changes)[:-1]
    return top, margin - (others[-1] - others[0]) / 4


def lifting_alone(changes: Sequence[float]) -> tuple[int, float]:
    """The same for motor commands, leaving out what the vehicle's balance explains.

    A weak arm of a quadcopter needs equal corrections in roll, pitch and yaw. Wind or a shifted payload needs only some
    of them, so the smallest of the three counts; finding it needs no knowledge of the frame's layout. On a larger
    frame, a shift of weight towards one arm also raises its neighbours, by at least half.
    """
    top, margin = alone(changes)
    others = sorted(changes)[:-1]
    if len(changes) == 4:
        return top, changes[top] + others[0] - others[1] - others[2]
    return top, 2 * margin - (changes[top] - median(changes))


class ShareTracker:
    def __init__(self) -> None:
        self.t = -math.inf
        self.now: Shares = []
        """Each motor's median share over the last few seconds. Empty while there are too few readings."""
        self.normal: Shares = []
        """Empty until enough has been learnt."""
        self.noise = 0.0
        """The standard deviation of `now` in normal flight, allowing for how little may have been learnt."""
        self.flight: deque[Shares] = deque(maxlen=_FLIGHT_BINS)
        """The bins of this flight, faulty or not."""
        self._calm_noise = 0.0
        self._sums: Shares = []
        self._count = self._lone_readings = 0
        self._opened = 0.0
        self._recent: deque[tuple[float, Shares]] = deque()
        self._pending: deque[tuple[float, Shares, Shares]] = deque(maxlen=64)
        self._learnt: list[tuple[float, Shares, Shares]] = []

    def add(self, t: float, logs: Sequence[float]) -> bool:
        """True when a bin has closed and there is a new `now`."""
        if self._recent and len(self._recent[0][1]) != len(logs):
            ShareTracker.__init__(self)
        if not self._count or t - self._opened > _WINDOW_S or len(self._sums) != len(logs):
            self._sums, self._count, self._opened = [0.0] * len(logs), 0, t
        self._sums = [total + value for total, value in zip(self._sums, logs, strict=True)]
        self._count += 1
        if t - self.t < BIN_S * 0.95:
            return False
        middle = median(self._sums)
        self._close(t, [(total - middle) / self._count for total in self._sums])
        self._count = 0
        return bool(self.now)

    def doubt(self) -> None:
        """The last seconds are not to be learnt from."""
        self._pending.clear()

    def present_noise(self) -> float:
        """Less than `noise` while the motors are steady, so that a spell of hard flying does not blind the rest."""
        unrest = _scatter(misses([row for _, row in self._recent], self.now), _ROUGH)
        return min(self.noise, max(self._calm_noise, unrest))

    def _close(self, t: float, shares: Shares) -> None:
        self.t = t
        self._recent.append((t, shares))
        self._lone_readings = self._lone_readings + 1 if self._count == 1 else 0
        window_s = _SLOW_WINDOW_S if self._lone_readings >= _LEAST_BINS else _WINDOW_S
        while t - self._recent[0][0] > (window_s if len(self._recent) <= _FULL_BINS else _WINDOW_S) - BIN_S / 2:
            self._recent.popleft()
        enough = len(self._recent) >= _LEAST_BINS and t - self._recent[0][0] >= _WINDOW_S / 2 - 0.1
        self.now = medians([row for _, row in self._recent]) if enough else []
        self.flight.append(shares)
        self._pending.append((t, shares, self.now))
        while t - self._pending[0][0] >= _LAG_S:
            self._learn(self._pending.popleft())

    def _learn(self, item: tuple[float, Shares, Shares]) -> None:
        if len(self._learnt) >= _MOST_LEARNT:
            return
        self._learnt.append(item)
        span_s = item[0] - self._learnt[0][0]
        if span_s < _LEAST_LEARNT_S or (len(self._learnt) > 30 and len(self._learnt) % 6):
            return
        windows = [window for _, _, window in self._learnt if window]
        if len(windows) >= _LEAST_BINS:
            bins = [row for _, row, _ in self._learnt]
            self.normal = medians(bins)
            slow, fast = misses(windows, self.normal), misses(bins, self.normal)
            # A few windows may agree by chance; the scatter of the bins within them is known sooner.
            self.noise, self._calm_noise = (
                max(_scatter(slow, share), _scatter(fast, share) / 2) * math.sqrt(1 + 4 * _WINDOW_S / span_s)
                for share in (_ROUGH, _CALM)
            )


def misses(rows: list[Shares], centre: Shares) -> list[float]:
    """How far each value is from its motor's centre, in order of size."""
    return sorted(map(abs, map(sub, chain.from_iterable(rows), cycle(centre))))


def _scatter(sizes: list[float], share: float) -> float:
    """A standard deviation from the smallest `share` of the misses, so that sharp turns do not blunt the check."""
    return sizes[int(len(sizes) * share)] / _SIGMAS[share]
