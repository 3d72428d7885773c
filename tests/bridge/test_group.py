from contextlib import ExitStack, closing

import pytest

from firmware_bridge import _samples as s
from firmware_bridge._errors import InputError
from firmware_bridge._links import SourceSpec, open_sources
from firmware_bridge._options import BridgeOptions
from firmware_bridge._protocols.kiss.rounds import Rounds
from tests.support import wait_for
from tests.support.mavlink import attitude, heartbeat, only
from tests.support.wires import kiss, wire

TURNING, RESTING, STALE = s.EscReading(7000.0), s.EscReading(0.0), s.EscReading(stale=True)


@pytest.fixture
def stack():
    with ExitStack() as resources:
        yield resources


def listen(rounds, start_s, end_s, readings):
    samples = []
    for tick in range(round(start_s * 8), round(end_s * 8)):
        for motor, reading in readings.items():
            rounds.from_port(tick / 8, motor, reading)
        samples += rounds.due(tick / 8, tick / 8)
    return samples


@pytest.mark.parametrize(
    ("specs", "message"),
    [
        ([], "no source"),
        ([("a", "kiss"), ("b", "kiss")], "own motor"),
        ([("a", "kiss", 115200, 2), ("b", "kiss", 115200, 2)], "own motor"),
        ([("a", "kiss", 115200, 0)], "from 1 to 4"),
        ([("a", "kiss", 115200, 5)], "from 1 to 4"),
        ([("a", "mavlink"), ("alias", "kiss")], "same device"),
        ([("a", "mavlink"), ("b", "msp")], "both autopilots"),
        ([("a", "msp", 115200, 1)], "only a kiss port"),
        ([("a", "mavlink"), ("b", "dshot")], "unknown"),
    ],
)
def test_sources_that_cannot_work_together_are_refused(tmp_path, specs, message):
    (tmp_path / "alias").symlink_to(tmp_path / "a")
    with pytest.raises(InputError, match=message):
        open_sources([SourceSpec(str(tmp_path / name), *rest) for name, *rest in specs], BridgeOptions(motor_count=4))


def test_a_silent_port_turns_stale_and_recovers():
    rounds = Rounds([1, 3], BridgeOptions(), alone=True)
    listen(rounds, 0, 1, {1: TURNING, 3: TURNING})
    third = [escs.motors[2] for escs in only(s.Escs, listen(rounds, 1, 4, {1: TURNING}))]
    assert list(dict.fromkeys(third)) == [TURNING, None, STALE]
    assert listen(rounds, 4, 5, {1: TURNING, 3: RESTING})[-1].motors == (TURNING, None, RESTING)


def test_the_port_wins_while_it_speaks_and_the_autopilot_fills_in():
    rounds, relayed = Rounds([2], BridgeOptions(), alone=False), s.EscReading(5000.0, faults=("stuck",))
    assert not only(s.Status, listen(rounds, 0, 2, {2: TURNING}))
    merged = rounds.from_autopilot(2.0, s.Escs(9.0, (relayed,) * 3))
    assert merged == s.Escs(9.0, (relayed, TURNING._replace(faults=("stuck",)), relayed))
    assert rounds.from_autopilot(6.0, s.Escs(13.0, (relayed,) * 3)).motors == (relayed,) * 3
    assert not any(STALE in escs.motors for escs in only(s.Escs, listen(rounds, 6, 7.5, {})))


def test_arming_follows_the_rotors_but_not_a_blip_or_a_dip():
    rounds = Rounds([1, 2, 3, 4], BridgeOptions(), alone=True)
    first = listen(rounds, 0, 0.125, {1: TURNING}) + listen(rounds, 0.125, 3, {2: RESTING})
    assert first[0] == s.Vehicle(0.0, motor_count=4, motors_mapped=True)
    assert {status[1:] for status in only(s.Status, first)} == {(False, None)}
    listen(rounds, 3, 5, {1: TURNING})
    assert {status.armed for status in only(s.Status, listen(rounds, 5, 7, {1: RESTING}))} == {True}
    listen(rounds, 7, 8, {1: TURNING})
    assert not only(s.Status, listen(rounds, 8, 14, {}))[-1].armed
    assert listen(rounds, 14, 20, {}) == []


def test_an_autopilot_and_esc_ports_share_one_time_base(stack, tmp_path):
    (autopilot, first), (left, second), (right, third) = (wire(stack) for _ in range(3))
    absent = str(tmp_path / "absent")
    ports = [SourceSpec(name, "kiss", motor=motor) for name, motor in ((second, 1), (third, 3), (absent, 4))]
    group = stack.enter_context(closing(open_sources([*ports, SourceSpec(first)], BridgeOptions())))
    samples = []

    def exchange():  # The autopilot's clock runs far faster than the host's.
        autopilot.write(heartbeat() + attitude(100 + 2 * len(only(s.Attitude, samples))))
        left.write(kiss(7000))
        right.write(kiss(8000))
        before = group.now()
        fresh = group.poll(0.05)
        assert all(before <= sample.t <= group.now() for sample in fresh)
        samples.extend(fresh)
        return [escs for escs in only(s.Escs, fresh) if escs.t > 30]

    escs = wait_for(exchange, "a round")[0]
    assert [esc and esc.rpm for esc in escs.motors] == [7000, None, 8000, None]
    assert [sample.t for sample in samples] == sorted(sample.t for sample in samples)
    assert (absent, "no_device") in [link[1:3] for link in only(s.LinkState, samples)]
    assert autopilot.read(4096)
    assert left.read(1) is right.read(1) is None


def test_a_lone_esc_port_is_motor_one_and_arms(stack):
    esc, port = wire(stack)
    group = stack.enter_context(closing(open_sources([SourceSpec(port, "kiss")], BridgeOptions())))
    samples = []

    def exchange():
        esc.write(kiss())
        samples.extend(group.poll(0.05))
        return any(status.armed for status in only(s.Status, samples))

    wait_for(exchange, "arming")
    assert isinstance(samples[0], s.Vehicle)
    assert only(s.Escs, samples)[-1].motors == (s.EscReading(7000, 16.12, 7.53, 42),)


def test_a_refused_source_leaves_the_others_closed(stack, tmp_path):
    _, port = wire(stack)
    with pytest.raises(InputError, match="not a serial device"):
        open_sources([SourceSpec(port), SourceSpec(str(tmp_path), "kiss")], BridgeOptions())
    with closing(open_sources([SourceSpec(port)], BridgeOptions())) as source:
        assert source.poll(0.1) == []
