import contextlib
from collections import Counter

import pytest
import serial
from pymavlink.dialects.v20 import ardupilotmega as mavlink

from precompute_server._simulation.autopilot import Autopilot
from precompute_server._simulation.scenario import Airframe, Flight, Telemetry
from precompute_server._simulation.serial_port import SerialPort

COMPANION = mavlink.MAVLink(None, 1, 191)


def silent(motors=4):
    return Autopilot(Airframe(motors=motors), Flight(), Telemetry(silent_until_asked=True))


def order(command, *values, system=1):
    return COMPANION.command_long_encode(system, 1, command, 0, *values, *[0] * (7 - len(values))).pack(COMPANION)


def ask(autopilot, request, seconds=2):
    autopilot.receive(request)
    data = b"".join(frame for _ in range(50 * seconds) for frame in autopilot.step())
    return [message for message in mavlink.MAVLink(None).parse_buffer(data) if message.get_type() != "HEARTBEAT"]


def kinds(messages):
    return Counter(message.get_type() for message in messages)


def test_a_stream_starts_and_stops_on_request():
    autopilot = silent()
    assert ask(autopilot, b"") == []
    assert kinds(ask(autopilot, order(511, 27, 50_000))) == {"RAW_IMU": 40, "COMMAND_ACK": 1}
    assert kinds(ask(autopilot, order(511, 27, -1))) == {"COMMAND_ACK": 1}


def test_one_message_comes_on_request_even_after_noise():
    version, answer = ask(silent(), b"noise" + order(512, 148))
    assert (version.flight_sw_version >> 24, answer.result, answer.target_component) == (4, 0, 191)


@pytest.mark.parametrize(
    ("values", "result"),
    [((511, 291, 1e5), 2), ((511, 27, 100), 2), ((511, float("nan"), 1e5), 2), ((512, 291), 4), ((400, 1), 3)],
)
def test_what_ardupilot_lacks_is_refused(values, result):
    assert [message.result for message in ask(silent(), order(*values))] == [result]


def test_a_request_for_another_vehicle_is_ignored():
    assert ask(silent(), order(511, 27, 50_000, system=2)) == []


def test_parameters_describe_the_frame():
    names = [b"FRAME_CLASS", b"SERVO6_FUNCTION", b"SERVO7_FUNCTION", b"MOT_PWM_MAX", b"NO_SUCH"]
    request = b"".join(COMPANION.param_request_read_encode(1, 1, name, -1).pack(COMPANION) for name in names)
    values = {message.param_id: message.param_value for message in ask(silent(motors=6), request)}
    assert values == {"FRAME_CLASS": 2, "SERVO6_FUNCTION": 38, "SERVO7_FUNCTION": 0, "MOT_PWM_MAX": 2000}


def test_a_serial_client_gets_what_it_asks_for():
    parser, heard = mavlink.MAVLink(None), []
    with contextlib.closing(SerialPort(silent())) as serial_port, serial.Serial(serial_port.device, timeout=0) as port:
        port.write(order(511, 11030, 100_000))
        for t in serial_port.ticks(speed=20):
            heard += parser.parse_buffer(port.read(4096)) or []
            if kinds(heard)["ESC_TELEMETRY_1_TO_4"] >= 20 or t > 200:
                break
    assert kinds(heard)["ESC_TELEMETRY_1_TO_4"] >= 20


def test_the_flight_goes_on_when_nobody_reads():
    with contextlib.closing(SerialPort(Autopilot(Airframe(), Flight(duration_s=60)))) as serial_port:
        serial_port.play(speed=1000)
    assert serial_port.autopilot.vehicle.finished
    assert serial_port.dropped_frames > 0
