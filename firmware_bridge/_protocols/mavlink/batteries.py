"""BATTERY_STATUS, with SYS_STATUS standing in while there is none."""

from firmware_bridge._normalise.airframe import Airframe
from firmware_bridge._normalise.packs import PackWatch
from firmware_bridge._normalise.preference import Preference
from firmware_bridge._protocols.mavlink.messages import Fields
from firmware_bridge._samples import Sample

_UNUSED = 65535
_INT16_MAX = 32767
_WRAPPED_BELOW_CA = -10_000  # No multirotor charges at 100 A in flight: this is PX4's overflow past 327.67 A.


class Batteries:
    def __init__(self, airframe: Airframe) -> None:
        self._airframe = airframe
        self._watch = PackWatch()
        self._main = Preference(patience_s=10.0)  # Packs take turns, at as little as 0.5 Hz.
        self._ids: set[int] = set()

    def battery_status(self, t: float, _: int, fields: Fields) -> list[Sample]:
        consumed_mah, centidegrees, centiamps, instance = fields[0], fields[1], fields[12], fields[13]
        px4 = self._airframe.autopilot == "px4"
        if px4 or instance == 0:  # PX4's SYS_STATUS may show any of the packs.
            self._main.admits(t, 0)
        if px4:
            # Some versions count packs from 1. Which it is shows only when an id comes round again.
            first_sight = instance not in self._ids
            self._ids.add(instance)
            if first_sight and 0 not in self._ids:
                return []
            instance -= min(self._ids)
        slots_mv = [mv for mv in fields[2:12] if mv != _UNUSED] + [mv for mv in fields[14:] if 0 < mv < _UNUSED]
        while slots_mv and not slots_mv[-1]:
            slots_mv.pop()
        battery = self._watch.read(
            t,
            instance,
            sum(slots_mv) / 1000,
            _amps(centiamps),
            None if centidegrees in (0, _INT16_MAX) else centidegrees / 100,
            [mv / 1000 for mv in slots_mv],
            float(consumed_mah),
        )
        if instance == 0 and len(battery.cells_v) > (self._airframe.measured_cells or 0):
            self._airframe.measured_cells = len(battery.cells_v)
            return [*self._airframe.announce(t), battery]
        return [battery]

    def sys_status(self, t: float, _: int, fields: Fields) -> list[Sample]:
        millivolts, centiamps = fields
        if millivolts in (0, _UNUSED) or not self._main.admits(t, 1):
            return []
        return [self._watch.read(t, 0, millivolts / 1000, _amps(centiamps))]


def _amps(centiamps: int) -> float | None:
    if centiamps in (-1, _INT16_MAX):  # Unknown, and ArduPilot's clamp.
        return None
    return (centiamps + 65536 if centiamps < _WRAPPED_BELOW_CA else centiamps) / 100
