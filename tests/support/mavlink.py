"""MAVLink frames made by pymavlink, so that our decoder is never checked against our own encoder."""

import struct

from pymavlink.dialects.v20 import ardupilotmega as dialect

ARDUPILOT, PX4 = 3, 12


def frame(name, /, sender=(1, 1), v1=False, signed=False, **values):
    """Fields that are not given are zero."""
    kind = dialect.mavlink_map[getattr(dialect, f"MAVLINK_MSG_ID_{name}")]
    lengths = dict(zip(kind.ordered_fieldnames, kind.array_lengths, strict=True))
    for field, field_type in zip(kind.fieldnames, kind.fieldtypes, strict=True):
        values.setdefault(field, b"" if field_type == "char" else [0] * lengths[field] if lengths[field] else 0)
    link = dialect.MAVLink(None, *sender)
    link.signing.secret_key, link.signing.sign_outgoing = bytes(32), signed
    return bytes(kind(**values).pack(link, force_mavlink1=v1))


def raw_frame(message_id, seed, payload, flags=0):
    """For the messages that pymavlink lacks."""
    body = bytes([len(payload), flags, 0, 0, 1, 1]) + message_id.to_bytes(3, "little") + payload
    return b"\xfd" + body + struct.pack("<H", dialect.x25crc(body + bytes([seed])).crc)


def heartbeat(autopilot=ARDUPILOT, vehicle_type=2, armed=True, **more):
    return frame("HEARTBEAT", type=vehicle_type, autopilot=autopilot, base_mode=128 * armed, **more)


def attitude(boot_s):
    return frame("ATTITUDE", time_boot_ms=round(boot_s * 1000), roll=0.5)


def parameter(name, value, bytewise=False):
    if bytewise:
        return raw_frame(22, 220, struct.pack("<i4x16sB", value, name.encode(), 6))
    return frame("PARAM_VALUE", param_id=name.encode(), param_value=value, param_type=4)


def servos(values, first=1, port=0):
    return frame("SERVO_OUTPUT_RAW", port=port, **{f"servo{n}_raw": v for n, v in enumerate(values, first)})


def esc_status(rpm, voltage=(16.0,) * 4, current=(5.0,) * 4, index=0):
    return raw_frame(291, 10, struct.pack("<Q4i8fB", 1, *rpm, *voltage, *current, index))


def esc_info(temperature, flags=(0,) * 4, online=15):
    return raw_frame(290, 251, struct.pack("<Q4IH4H4h4B", 1, 0, 0, 0, 0, 0, *flags, *temperature, 0, 4, 0, online))


def parse(data):
    return dialect.MAVLink(None).parse_buffer(data) or []


def tlog(records, start_s=1.7e9):
    return b"".join(struct.pack(">Q", round((start_s + t) * 1e6)) + data for t, data in records)


def only(kind, samples):
    return [sample for sample in samples if isinstance(sample, kind)]
