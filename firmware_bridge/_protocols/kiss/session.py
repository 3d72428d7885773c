"""One ESC's telemetry wire, without I/O. It only listens."""

from firmware_bridge._normalise.escs import EscWatch
from firmware_bridge._normalise.hearing import Hearing
from firmware_bridge._options import BridgeOptions
from firmware_bridge._protocols.kiss.framing import Framer
from firmware_bridge._samples import Escs, Sample

_USUAL_POLES = 14  # The default of Betaflight, ArduPilot and PX4 alike.


class KissSession:
    """Gives each frame as an Escs of one motor. Which motor that is, the wire does not say."""

    def __init__(self, baud: int, options: BridgeOptions) -> None:
        self._baud = baud
        self._pole_pairs = (options.motor_poles or _USUAL_POLES) / 2
        self._watch = EscWatch()
        self._frames = 0
        self.connected(0.0)

    def connected(self, host_s: float) -> None:
        self._framer = Framer()
        self._hearing = Hearing(host_s)

    def now(self, host_s: float) -> float:
        return host_s

    def receive(self, host_s: float, data: bytes) -> list[Sample]:
        self._hearing.note_bytes(host_s)
        samples: list[Sample] = []
        for frame in self._framer.feed(data):
            self._hearing.understood_s = host_s
            self._frames += 1
            rpm = frame.electrical_rpm / self._pole_pairs
            reading = self._watch.read(
                host_s, 0, rpm, frame.voltage_v, frame.current_a, frame.temperature_c, self._frames
            )
            if reading is not None:
                samples.append(Escs(host_s, (reading,)))
        return samples

    def to_send(self, host_s: float) -> bytes:
        return b""

    def problems(self, host_s: float) -> dict[str, str]:
        if self._hearing.is_silent(host_s):
            return {
                "silent": "Nothing is arriving from the ESC. Check its power, the telemetry and ground wires, and that "
                "the flight controller asks for telemetry or the ESC is set to send it unasked."
            }
        if self._hearing.is_noise:
            return {
                "noise": f"Bytes are arriving, but they are not ESC telemetry. Check the baud rate (now {self._baud}; "
                "these ESCs use 115200) and that only one ESC is on this wire."
            }
        return {}
