"""`t` on a live link: the autopilot's boot clock while that runs, and the host's monotonic clock otherwise."""

_GRACE_S = 0.5  # An ordinary pause between two stamped messages, in which `t` waits for the next.
_LONGEST_STALL_S = 5.0  # No buffer on the way holds more than this; data that is later had really paused.
_LONGEST_LEAP_S = 86_400.0


class LiveClock:
    """`host_s` counts from the opening of the source. `t` never runs backwards."""

    def __init__(self) -> None:
        self._t = 0.0
        self._anchor_t = 0.0
        self._anchor_host_s = -_GRACE_S
        self._boot_s = 0.0
        self._offset_s: float | None = None

    def now(self, host_s: float) -> float:
        self._t = max(self._t, self._anchor_t + host_s - self._anchor_host_s - _GRACE_S)
        return self._t

    def follow(self, host_s: float, boot_s: float, rebooted: bool) -> float:
        if boot_s <= self._boot_s and not rebooted:
            return self._t
        if (
            rebooted
            or self._offset_s is None
            or not (-_LONGEST_STALL_S < boot_s + self._offset_s - self._t < _LONGEST_LEAP_S)
        ):
            self._offset_s = self._t - boot_s
        self._boot_s, self._anchor_t, self._anchor_host_s = boot_s, boot_s + self._offset_s, host_s
        self._t = max(self._t, self._anchor_t)
        return self._t
