import random
import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from firmware_bridge._protocols.mavlink.framing import LONGEST_FRAME, Framer
from firmware_bridge._protocols.mavlink.messages import LAYOUTS
from tests.support.mavlink import attitude, dialect, frame, heartbeat, parse, raw_frame

FRAMES = [
    heartbeat(),
    frame("GPS_RAW_INT", lat=-3, lon=-515, alt=0xFDFE),
    attitude(1),
    frame("RAW_IMU", time_usec=5, xacc=-515, yacc=-258, zacc=-1000, signed=True),
    frame("ATTITUDE", time_boot_ms=2, v1=True),
    frame("MEMINFO", brkval=0xFDFD),
    attitude(3),
    frame("STATUSTEXT", text=b"hello"),
    attitude(4),
]
STREAM = b"".join(FRAMES)
PADDING = bytes(LONGEST_FRAME)


@pytest.mark.parametrize("message_id", sorted(LAYOUTS.keys() & dialect.mavlink_map.keys()))
def test_fields_agree_with_pymavlink(message_id):
    kind, layout, rng = dialect.mavlink_map[message_id], LAYOUTS[message_id], random.Random(message_id)
    assert layout.payload.size == kind.unpacker.size
    for length in (kind.unpacker.size, kind.unpacker.size // 2, 1):
        data = raw_frame(message_id, kind.crc_extra, bytes(rng.randrange(1, 127) for _ in range(length)))
        [theirs], [(_, _, _, ours)] = parse(data), Framer().feed(data)
        expected = []
        for name in layout.names.split():
            value = getattr(theirs, name)
            expected += value if isinstance(value, list) else [value]
        for mine, other in zip(ours, expected, strict=True):
            if isinstance(mine, bytes):
                mine = mine.rstrip(b"\0").decode() if isinstance(other, str) else struct.unpack("<f", mine)[0]
            assert mine == other


def test_both_versions_and_signed_frames_pass_and_unknown_messages_are_skipped():
    framer = Framer()
    assert [message[0] for message in framer.feed(STREAM)] == [0, 30, 27, 30, 30, 253, 30]
    assert framer.counters.skipped_bytes == len(FRAMES[1]) + len(FRAMES[5])


def test_unknown_flags_and_bad_checksums_are_counted():
    framer = Framer()
    assert framer.feed(raw_frame(30, 39, b"\1", flags=2) + raw_frame(30, 40, b"\1") + PADDING) == []
    assert (framer.counters.unknown_flags, framer.counters.bad_checksums) == (1, 1)


@given(st.lists(st.sampled_from(FRAMES) | st.binary(max_size=40) | st.just(b"\xfd\x30\0\0")), st.integers(1, 70))
def test_chunk_boundaries_never_matter_and_the_buffer_is_bounded(parts, size):
    data, whole, chunked, messages = b"".join(parts), Framer(), Framer(), []
    for at in range(0, len(data), size):
        messages += chunked.feed(data[at : at + size])
        assert len(chunked.pending) < LONGEST_FRAME
    assert messages == whole.feed(data)


def test_one_damaged_byte_costs_at_most_one_frame():
    intact = Framer().feed(STREAM)
    for at in range(len(STREAM)):
        byte = STREAM[at : at + 1]
        for damage in (b"", b"\0", b"\1", b"\x3f", b"\xfd", b"\xfe", b"\xff", b"\xfd" + byte, b"\xfe" + byte):
            messages = Framer().feed(STREAM[:at] + damage + STREAM[at + 1 :] + PADDING)
            assert len(messages) >= len(intact) - 1
            assert all(message in intact for message in messages)
