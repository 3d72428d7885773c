"""Live input: a transport moves the bytes, a session speaks the protocol, and a Source joins the two."""

import re
from collections.abc import Callable

from firmware_bridge._errors import InputError
from firmware_bridge._links.network import TcpClient, UdpListener
from firmware_bridge._links.serial_port import SerialPort
from firmware_bridge._links.source import Session, Source, Transport
from firmware_bridge._mavlink.session import MavlinkSession
from firmware_bridge._options import BridgeOptions

_SESSIONS: dict[str, Callable[[int, BridgeOptions], Session]] = {"mavlink": MavlinkSession}
_ADDRESS = re.compile(
    r"(udpin|tcp):(?:([A-Za-z0-9_-]{1,63}(?:\.[A-Za-z0-9_-]{1,63})*)|\[([0-9A-Fa-f:]+)\]):([0-9]{1,5})"
)
_BAUD_RANGE = (1200, 12_000_000)


def open_source(spec: str, *, baud: int = 115200, protocol: str = "mavlink", options: BridgeOptions) -> Source:
    """Opens DEVICE, udpin:HOST:PORT or tcp:HOST:PORT. Over a network, `baud` is that of the autopilot's own port.

    Raises InputError for what can never work. A device or server that is merely absent is waited for.
    """
    if protocol not in _SESSIONS:
        raise InputError(f"protocol {protocol!r} is unknown; use {' or '.join(_SESSIONS)}")
    if not _BAUD_RANGE[0] <= baud <= _BAUD_RANGE[1]:
        raise InputError(f"source {spec!r}: {baud} is not a baud rate; give the port's own, such as 115200")
    return Source(spec, _transport(spec, baud), _SESSIONS[protocol](baud, options))


def _transport(spec: str, baud: int) -> Transport:
    address = _ADDRESS.fullmatch(spec)
    if address and 0 < int(address[4]) < 65536:
        return (TcpClient if address[1] == "tcp" else UdpListener)(address[2] or address[3], int(address[4]))
    # A colon before any slash is a mistyped address; device names under /dev/serial/by-path have later ones.
    if not spec.strip() or not spec.isprintable() or re.match(r"[^/]*:", spec):
        raise InputError(
            f"source {spec!r} is malformed; give a serial device such as /dev/ttyACM0, udpin:HOST:PORT or tcp:HOST:PORT"
        )
    return SerialPort(spec, baud)
