"""MSP and ESC telemetry bytes, built without the bridge's own code, and pseudo-terminals to carry them."""

import os
import struct
import tty


def crc8(data, polynomial):
    """By long division, where the bridge uses a table."""
    rest = int.from_bytes(data, "big") << 8
    while rest > 255:
        rest ^= (256 | polynomial) << (rest.bit_length() - 9)
    return rest


def kiss(rpm=7000, centivolts=1612, centiamps=753, degrees=42):
    body = struct.pack(">BHHHH", degrees % 256, centivolts, centiamps, 120 if rpm else 0, rpm * 7 // 100)
    return body + bytes([crc8(body, 0x07)])


def msp(command, payload=b"", direction=b">"):
    if command > 254:
        body = struct.pack("<BHH", 0, command, len(payload)) + payload
        return b"$X" + direction + body + bytes([crc8(body, 0xD5)])
    body, check = bytes([len(payload), command]) + payload, 0
    for byte in body:
        check ^= byte
    return b"$M" + direction + body + bytes([check])


def asked(data):
    """The commands in a run of requests, each of which must be well formed and empty."""
    commands = []
    while data:
        commands.append(data[4] if data[:2] == b"$M" else int.from_bytes(data[4:6], "little"))
        expected = msp(commands[-1], direction=b"<")
        assert data.startswith(expected)
        data = data[len(expected) :]
    return commands


def in_chunks(framer, data, sizes):
    found = []
    for size in [*sizes, len(data)]:
        found += framer.feed(data[:size])
        data = data[size:]
    return found


def wire(stack):
    """A new pseudo-terminal: the device's end, and the name of the port."""
    master, slave = os.openpty()
    tty.setraw(slave)
    os.set_blocking(master, False)
    stack.callback(os.close, slave)
    return stack.enter_context(open(master, "r+b", buffering=0)), os.ttyname(slave)
