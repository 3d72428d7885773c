import os
import tty
from contextlib import closing

import numpy as np
import pytest

from firmware_bridge import EscReading, Escs, LinkState, Outputs, Reboot, Vehicle
from firmware_bridge._links import open_source
from firmware_bridge._normalise.esc_order import EscOrder
from firmware_bridge._options import BridgeOptions
from tests.support import shared, wait_for
from tests.support.logs import only, read
from tests.support.mavlink import attitude, frame, heartbeat, servos


def manoeuvres(motors, seed=0, size=0.05):
    """Commands at 10 Hz for a minute, which change every 2 s."""
    return 0.5 + np.repeat(np.random.default_rng(seed).normal(0, size, (30, motors)), 20, axis=0)


def checked(commands, speeds, hz=10, order=None):
    samples = []
    for n in range(0, len(commands), 10 // hz):
        readings = tuple(EscReading(rpm) for rpm in 10_000 * speeds[n])
        samples += [Outputs(n / 10, tuple(commands[n])), Escs(n / 10, readings)]
    return list((order or EscOrder("test")).check(samples))


def problems(samples):
    return [link.kind for link in only(LinkState, samples) if link.problem]


def last_speeds(samples):
    return [esc.rpm / 10_000 for esc in only(Escs, samples)[-1].motors]


@pytest.mark.parametrize("hz", [10, 1])
@pytest.mark.parametrize("ids", [(1, 0, 2), (2, 1, 0, 3), (1, 2, 3, 0), (0, 1, 2, 3, 5, 4), (7, 6, 5, 4, 3, 2, 1, 0)])
def test_shuffled_escs_are_put_in_order(ids, hz):
    commands = manoeuvres(len(ids), size=0.08).repeat(10 // hz, axis=0)
    samples = checked(commands, commands[:, ids], hz)
    assert problems(samples)[-1] == "esc_order"
    assert last_speeds(samples) == pytest.approx(commands[-1])


def test_data_is_withheld_while_the_order_is_wrong_and_the_right_one_unknown():
    """Rolling alone cannot tell the two motors of one side apart."""
    commands = 0.5 + (manoeuvres(1) - 0.5) * [1, 1, -1, -1]
    samples = checked(commands, commands[:, ::-1])
    assert problems(samples) == ["esc_order_doubtful"]
    assert only(Escs, samples)[-1].t <= only(LinkState, samples)[0].t < 15


@pytest.mark.parametrize("motors", [3, 4, 6, 8])
@pytest.mark.parametrize("speed", [0, 0.3, 0.7, 1, 1.4])
def test_no_failure_is_taken_for_a_wrong_order(motors, speed):
    """From a hover that has proved nothing, motor 1 is driven harder and turns at `speed` times its old rpm."""
    for seed in range(20):
        rng = np.random.default_rng(seed)
        commands = manoeuvres(motors, seed, size=rng.choice([0.002, 0.02]))
        failed = np.clip((np.arange(600) - rng.integers(100)) / rng.choice([1, 300]), 0, 1)
        speeds = commands + rng.normal(0, 0.005, commands.shape)
        speeds[:, 0] *= 1 + failed * (speed - 1)
        commands[:, 0] += failed * rng.uniform(0.05, 0.45)
        eased = failed * rng.uniform(0, 0.35)
        commands[:, 1] -= eased
        speeds[:, 1] -= eased
        samples = checked(commands, np.maximum(speeds, 0) ** rng.uniform(0.7, 1.4))
        assert (problems(samples), len(only(Escs, samples))) == ([], 600)


def test_a_proved_order_stands_until_a_restart():
    commands, order = manoeuvres(4), EscOrder("test")
    checked(commands, commands, order=order)
    assert problems(checked(commands, commands[:, ::-1], order=order)) == []
    list(order.check([Reboot(0)]))
    assert problems(checked(commands, commands[:, ::-1], order=order))[-1] == "esc_order"
    assert only(LinkState, order.check([Vehicle(0, motor_count=6)])) == [LinkState(0, "test", "esc_order", None)]


@pytest.mark.parametrize("name", ["field/arrow-air/00000004.BIN", "real/quiver/pt2_002_ground.bin"])
def test_a_real_vehicle_with_two_ids_exchanged(name):
    samples = read(shared(f"flights/{name}"))
    assert problems(samples) == ["esc_order_doubtful", "esc_order"]
    assert "motor 1 reports as 3, motor 3 reports as 1." in only(LinkState, samples)[-1].problem


@pytest.mark.parametrize("name", ["quad_motor_dead_b", "hexa_motor_dead_b", "quad_thrust35_a", "quad_vibration_b"])
def test_simulated_failures_leave_the_order_alone(name):
    assert problems(read(shared(f"flights/sitl/{name}.tlog"))) == []


def test_a_live_link_is_checked_too():
    master, slave = os.openpty()
    tty.setraw(slave)
    with open(master, "wb", 0) as wire, closing(open_source(os.ttyname(slave), options=BridgeOptions())) as source:
        steps = enumerate(manoeuvres(4, size=0.08))
        wire.write(heartbeat())

        def reordered():
            for _, (n, row) in zip(range(20), steps, strict=False):
                pulses = [round(1000 + 1000 * command) for command in row]
                speeds = [10 * (pulse - 1000) for pulse in pulses[::-1]]
                wire.write(attitude(n / 10) + servos(pulses) + frame("ESC_TELEMETRY_1_TO_4", rpm=speeds))
            return "esc_order" in problems(source.poll(0.2))

        assert wait_for(reordered, "the new order")
    os.close(slave)
