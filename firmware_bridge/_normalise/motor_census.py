"""Tells from ArduPilot's outputs alone how many of them drive motors.

Firmware that does not name its frame has motor N on output N, and every frame has motors 1, 2 and 4. Motors rest at
exactly the same pulse, whether stopped or idling, and all are busy in flight. A gimbal's servo or a passed-through
channel may be busy, but rests elsewhere; an unused output may rest alike, but is never busy.
"""

from collections import Counter
from collections.abc import Mapping

_ALWAYS_MOTORS = (1, 2, 4)
_PULSES_US = (800, 2200)
_HIGHEST_REST_US = 1350  # Stopped or idling. Higher pulses are equal only by chance, or at full throttle.
_ENOUGH_BUSY = 10
_ENOUGH_RESTS = 3
# Against motor 1. Over 50 real logs, a motor is busy for at least 0.34 as long (pinned at idle on a bench) and rests
# for 0.98 as long, while no servo rests with it at all. A motor that is tested on its own rests for less.
_SHARE = 0.1


class MotorCensus:
    """Takes a whole log's outputs, in constant memory."""

    def __init__(self) -> None:
        self._before: Mapping[int, float] = {}
        self._busy: Counter[int] = Counter()
        self._resting: Counter[int] = Counter()

    def add(self, pulses_us: Mapping[int, float]) -> None:
        """`pulses_us` is by output number."""
        pulses = {n: pulse for n, pulse in pulses_us.items() if _PULSES_US[0] <= pulse <= _PULSES_US[1]}
        before, self._before = self._before, pulses
        if not all(n in pulses for n in _ALWAYS_MOTORS):
            return
        if all(pulses[n] == pulses[1] < _HIGHEST_REST_US for n in _ALWAYS_MOTORS):
            self._resting.update(n for n, pulse in pulses.items() if pulse == pulses[1])
        elif all(pulses[n] != before.get(n) for n in _ALWAYS_MOTORS):
            self._busy.update(n for n, pulse in pulses.items() if pulse != before.get(n))

    def motor_count(self) -> int | None:
        """None if the motors never ran together, or if nothing tells further motors from servos."""
        if self._busy[1] < _ENOUGH_BUSY:
            return None
        motors = {n for n, times in self._busy.items() if times > _SHARE * self._busy[1]}
        rested = self._resting[1] >= _ENOUGH_RESTS
        if rested:
            motors = {n for n in motors if self._resting[n] > _SHARE * self._resting[1]}
        count = next((count for count in (8, 6, 4) if motors.issuperset(range(1, count + 1))), 3)
        return count if rested or count <= 4 else None
