"""The autopilot's time since boot, gathered from the messages that carry it."""

from firmware_bridge._protocols.mavlink import messages as m

_MILLI, _MICRO = 1e-3, 1e-6

# The field that holds the time, and its unit. SERVO_OUTPUT_RAW is left out: its time wraps every 72 minutes.
STAMPS = {
    m.SYSTEM_TIME: (1, _MILLI),
    m.ATTITUDE: (0, _MILLI),
    m.GLOBAL_POSITION_INT: (0, _MILLI),
    m.SCALED_PRESSURE: (0, _MILLI),
    m.SCALED_IMU: (0, _MILLI),
    m.RAW_IMU: (0, _MICRO),
    m.HIGHRES_IMU: (0, _MICRO),
    m.VIBRATION: (0, _MICRO),
}
_UNIX_TIME_S = 1e8  # No autopilot stays up for three years, so a larger stamp is a date.
_REORDERING_S = 2.0
_NEAR_WRAP_S = 30.0


class BootClock:
    def __init__(self) -> None:
        self.boot_s = 0.0
        self._last_s: dict[int, float] = {}
        self._wrapped_s: dict[int, float] = {}

    def rebooted(self, message_id: int, fields: m.Fields) -> bool:
        """Takes the time from a message in STAMPS, and tells whether the autopilot has restarted."""
        index, unit_s = STAMPS[message_id]
        stamp_s = fields[index] * unit_s
        if not 0 < stamp_s < _UNIX_TIME_S:
            return False
        # Streams lag one another, so each is compared only with itself.
        last_s = self._last_s.get(message_id, 0.0)
        restarted = False
        if stamp_s < last_s - _REORDERING_S:
            period_s = 2**32 * unit_s  # Old firmware wraps its microseconds at 32 bits too.
            if 0 <= stamp_s + period_s - last_s < _NEAR_WRAP_S:
                self._wrapped_s[message_id] = self._wrapped_s.get(message_id, 0.0) + period_s
            else:
                restarted = True
                self.boot_s, self._last_s, self._wrapped_s = 0.0, {}, {}
        self._last_s[message_id] = stamp_s
        stamp_s += self._wrapped_s.get(message_id, 0.0)
        if stamp_s > self.boot_s:
            self.boot_s = stamp_s
        return restarted
