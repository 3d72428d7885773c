"""All that we ever send: a heartbeat, and requests for streams, the firmware version and parameters."""

import struct
from collections import Counter
from typing import NamedTuple

from firmware_bridge._normalise.airframe import Airframe
from firmware_bridge._protocols.mavlink import messages as m


class Request(NamedTuple):
    message_id: int
    seed: int
    payload: bytes


# An onboard controller (18) that is not an autopilot (8) and is active (4).
HEARTBEAT = Request(m.HEARTBEAT, m.LAYOUTS[m.HEARTBEAT].seed, struct.pack("<I5B", 0, 18, 8, 0, 4, 3))

_SET_MESSAGE_INTERVAL = 511
_REQUEST_MESSAGE = 512

_COMMON_HZ = {
    m.SERVO_OUTPUT_RAW: 10.0,
    m.ATTITUDE: 10.0,
    m.BATTERY_STATUS: 5.0,
    m.VIBRATION: 5.0,
    m.GLOBAL_POSITION_INT: 5.0,
    m.EXTENDED_SYS_STATE: 2.0,
    m.SYSTEM_TIME: 1.0,
    m.SCALED_PRESSURE: 1.0,
}
_WANTED_HZ = {
    "ardupilot": {m.RAW_IMU: 50.0, m.ESC_TELEMETRY: 10.0, **_COMMON_HZ},
    "px4": {m.HIGHRES_IMU: 50.0, m.ESC_STATUS: 10.0, m.ESC_INFO: 1.0, **_COMMON_HZ},
    "unknown": {m.SCALED_IMU: 50.0, m.SYS_STATUS: 1.0, **_COMMON_HZ},
}
_PER_FOUR_ESCS = (m.ESC_TELEMETRY, m.ESC_STATUS, m.ESC_INFO)
_WIRE_SHARE = 0.45  # PX4 uses at most half the wire by default, and other programs may share it.
_FRAME_OVERHEAD_BYTES = 12

_FIRST_WINDOW_S = 1.0  # Listen before asking, so as not to slow a stream that somebody wants faster.
_WINDOW_S = 4.0
_LONGEST_BACK_OFF_S = 64.0
_ENOUGH = 0.7
_STARVED = 0.4

_PARAMETERS_AT_ONCE = 4  # ArduPilot queues only a few reads.
_PARAMETER_PERIOD_S = 0.1
_PARAMETER_RETRY_S = (2.0, 10.0, 60.0)  # A name that the firmware lacks is never answered, so we must give up.


def plan_rates(airframe: Airframe, baud: int) -> dict[int, float]:
    """Hz by message id, scaled down to fit the wire at ten bits a byte."""
    wanted = _WANTED_HZ[airframe.autopilot]
    batches = max(1, (len(airframe.motor_outputs) + 3) // 4)
    load = sum(
        hz * (m.LAYOUTS[stream].payload.size + _FRAME_OVERHEAD_BYTES) * (batches if stream in _PER_FOUR_ESCS else 1)
        for stream, hz in wanted.items()
    )
    scale = min(1.0, _WIRE_SHARE * baud / 10 / load)
    return {stream: max(hz * scale, 0.2) for stream, hz in wanted.items()}


def _command(target: tuple[int, int], command: int, first: float, second: float = 0.0) -> Request:
    return Request(76, 152, struct.pack("<2f20xH2Bx", first, second, command, *target))


def status_text(severity: int, text: str) -> Request:
    return Request(253, 83, struct.pack("<B50s", severity, text.encode("ascii", "replace")))


def _read_parameter(target: tuple[int, int], name: str) -> Request:
    return Request(20, 214, struct.pack("<h2B16s", -1, *target, name.encode()))


class RateKeeper:
    """Measures each stream, because an accepted request proves nothing, and asks again for those that fall short."""

    def __init__(self, host_s: float, baud: int) -> None:
        self.heard: Counter[int] = Counter()
        self.problems: dict[str, str] = {}
        self._baud = baud
        self._window = (host_s, host_s + _FIRST_WINDOW_S)
        self._back_off_s: dict[int, float] = {}
        self._due_s: dict[int, float] = {}
        self._windows = 0

    def requests(self, host_s: float, target: tuple[int, int], airframe: Airframe) -> list[Request]:
        start_s, end_s = self._window
        if host_s < end_s:
            return []
        plan = plan_rates(airframe, self._baud)
        self.heard[m.ESC_TELEMETRY] = max(self.heard[group] for group in m.ESC_TELEMETRY_SEEDS)
        shares = {stream: self.heard[stream] / (host_s - start_s) / hz for stream, hz in plan.items()}
        self._windows += 1
        if self._windows > 2:
            self.problems = self._problems(shares)
        self.heard.clear()
        self._window = (host_s, host_s + _WINDOW_S)
        return [
            _command(target, _SET_MESSAGE_INTERVAL, stream, round(1e6 / plan[stream]))
            for stream, share in shares.items()
            if self._is_due(host_s, stream, share)
        ]

    def _is_due(self, host_s: float, stream: int, share: float) -> bool:
        back_off_s = self._back_off_s.get(stream, _WINDOW_S)
        if share >= _ENOUGH:
            self._back_off_s[stream] = max(_WINDOW_S, back_off_s / 2)
            return False
        if host_s < self._due_s.get(stream, 0.0):
            return False
        self._due_s[stream] = host_s + back_off_s
        self._back_off_s[stream] = min(_LONGEST_BACK_OFF_S, 2 * back_off_s)
        return True

    def _problems(self, shares: dict[int, float]) -> dict[str, str]:
        if not any(shares.values()):
            return {
                "no_data": "The autopilot sends heartbeats but no sensor data, although asked. Check the wire to its "
                "RX pin and whether it demands signed requests, or set the port's stream rates by hand."
            }
        if min(shares[m.SERVO_OUTPUT_RAW], shares[m.ATTITUDE]) < _STARVED:
            return {
                "low_rates": "Telemetry is much slower than asked for, so faults are found later. A ground station "
                "may be setting its own rates (ArduPilot: MAVn_OPTIONS), or the port may be capped (PX4: MAV_n_RATE)."
            }
        return {}


class ParameterReader:
    """Reads the firmware version and a few parameters by name. The whole list would slow every stream."""

    def __init__(self, host_s: float, airframe: Airframe) -> None:
        self._due_s = host_s
        self._asked: dict[str, tuple[int, float]] = {}
        # What is already known may have changed while we were not listening.
        self._refresh = ["", *airframe.parameters]

    def requests(self, host_s: float, target: tuple[int, int], airframe: Airframe) -> list[Request]:
        if host_s < self._due_s:
            return []
        # The empty name stands for the firmware version.
        wanted = [*self._refresh, *([] if airframe.firmware else [""]), *airframe.wanted_parameters()]
        names = [name for name in dict.fromkeys(wanted) if self._is_due(host_s, name)][:_PARAMETERS_AT_ONCE]
        self._refresh = [name for name in self._refresh if name not in names]
        self._due_s = host_s + (_PARAMETER_PERIOD_S if names else _PARAMETER_RETRY_S[0])
        for name in names:
            self._asked[name] = (self._asked.get(name, (0, 0.0))[0] + 1, host_s)
        version = _command(target, _REQUEST_MESSAGE, m.AUTOPILOT_VERSION)
        return [_read_parameter(target, name) if name else version for name in names]

    def _is_due(self, host_s: float, name: str) -> bool:
        tries, asked_s = self._asked.get(name, (0, 0.0))
        return not tries or (tries <= len(_PARAMETER_RETRY_S) and host_s - asked_s >= _PARAMETER_RETRY_S[tries - 1])
