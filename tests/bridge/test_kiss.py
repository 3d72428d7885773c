import random

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from firmware_bridge._normalise.crc8 import Crc8
from firmware_bridge._options import BridgeOptions
from firmware_bridge._protocols.kiss.framing import FRAME_BYTES, LOCK_FRAMES, Framer
from firmware_bridge._protocols.kiss.session import KissSession
from tests.support.wires import in_chunks, kiss

VECTOR = bytes.fromhex("2a064c02f1007801ea0c")
STREAMS = st.lists(st.binary(max_size=25) | st.integers(1, 5).map(lambda n: VECTOR * n), max_size=12).map(b"".join)


def readings(data, **options):
    return [escs.motors[0] for escs in KissSession(115200, BridgeOptions(**options)).receive(0.0, data)]


def test_the_crcs_give_their_published_check_values():
    assert (Crc8(0x07)(b"123456789"), Crc8(0xD5)(b"123456789")) == (0xF4, 0xBC)


def test_a_frame_reads_in_physical_units():
    assert readings(VECTOR * 3)[0][:4] == approx((7000, 16.12, 7.53, 42))
    assert readings(VECTOR * 3, motor_poles=28)[0].rpm == 3500


def test_frost_is_negative_and_absent_sensors_are_none():
    assert readings(kiss(degrees=-5) * 3)[0].temperature_c == -5
    assert readings(kiss(centivolts=0, centiamps=0) * 3)[0][:4] == (7000, None, None, 42)


@pytest.mark.parametrize("data", [bytes(500), b"\xff" * 500, VECTOR * 2, random.Random(1).randbytes(100_000)], ids=len)
def test_noise_and_short_runs_give_no_reading(data):
    assert readings(data) == []


def test_joining_an_idle_esc_mid_frame_never_invents_a_turning_rotor():
    locked = 0
    for centivolts in range(1400, 1700):
        idle = kiss(0, centivolts, 0, 20 + centivolts % 23)
        frames = Framer().feed((idle * 6)[1:])
        assert {(frame.voltage_v, frame.electrical_rpm) for frame in frames} <= {(centivolts / 100, 0)}
        locked += bool(frames)
    assert locked > 290


def test_reading_resumes_after_a_settings_block_or_a_lost_byte():
    frames = Framer().feed(VECTOR * 4 + bytes(range(49)) + VECTOR * 4 + VECTOR[1:] + VECTOR * 4)
    assert [frame.voltage_v for frame in frames] == [16.12] * 12


def test_noise_and_silence_are_explained_and_end():
    session = KissSession(57600, BridgeOptions())
    assert "telemetry and ground" in session.problems(4.0)["silent"]
    for second in range(4, 9):
        session.receive(second, b"\xfe\x80" * 20)
    assert "57600" in session.problems(8.0)["noise"]
    session.receive(9.0, VECTOR * 3)
    assert session.problems(9.0) == {}


@given(STREAMS, st.lists(st.integers(0, 40), max_size=30))
def test_any_bytes_in_any_chunks_read_alike_in_a_bounded_buffer(data, sizes):
    framer = Framer()
    assert in_chunks(framer, data, sizes) == Framer().feed(data)
    assert len(framer.pending) < FRAME_BYTES * LOCK_FRAMES
    assert all(esc.rpm is None or esc.rpm >= 0 for esc in readings(data))
