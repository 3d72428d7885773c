"""Helpers for the tests of the autopilots' own log formats."""

import csv
import json
import math
import random
from functools import cache
from itertools import pairwise

from edge_agent._cli import main
from firmware_bridge._logs import read_log
from firmware_bridge._options import BridgeOptions
from firmware_bridge._samples import Battery, Escs, Imu, LinkState, Status
from tests.support import shared


def real(name):
    return shared(f"flights/real/{name}")


def read(path, **options):
    return list(read_log(path, BridgeOptions(**options)))


@cache
def real_samples(name):
    return read(real(name))


def only(kind, samples):
    return [sample for sample in samples if type(sample) is kind]


def labelled_seconds(suffix):
    with real("labels.csv").open() as file:
        return {row["file"]: float(row["armed_s"]) for row in csv.DictReader(file) if row["file"].endswith(suffix)}


def replayed_seconds(path, capsys):
    assert main(["replay", str(path), "--json"]) == 0
    lines = [json.loads(line) for line in capsys.readouterr().out.splitlines()]
    return sum(line["payload"]["duration_s"] for line in lines if line["topic"].endswith("/flight"))


def is_finite(value):
    return (
        all(map(is_finite, value)) if isinstance(value, tuple) else not isinstance(value, float) or math.isfinite(value)
    )


def is_reported_damaged(samples):
    return [link.kind for link in only(LinkState, samples)] == ["damaged_log"]


def assert_sound(samples):
    assert all(earlier.t <= later.t for earlier, later in pairwise(samples))
    assert all(map(is_finite, samples))


def assert_plausible(samples):
    def median(values):
        return sorted(values)[len(values) // 2]

    assert_sound(samples)
    assert 5 < median([math.hypot(*imu.accel_m_s2) for imu in only(Imu, samples)]) < 20
    assert median([imu.accel_m_s2[2] for imu in only(Imu, samples)]) < -5
    assert all(pack.voltage_v is None or 2 < pack.voltage_v < 60 for pack in only(Battery, samples))
    escs = [esc for round_ in only(Escs, samples) for esc in round_.motors if esc]
    assert all((esc.rpm or 0) < 50_000 and (esc.temperature_c or 0) < 120 for esc in escs)
    statuses = only(Status, samples)
    assert 0.9 < median([later.t - earlier.t for earlier, later in pairwise(statuses)]) < 1.2


def damaged_copies(data, seed):
    """Bytes overwritten, a block zeroed, and a block missing, all after the first third."""
    rng = random.Random(seed)
    noisy = bytearray(data)
    for _ in range(100):
        noisy[rng.randrange(len(data) // 3, len(data))] = rng.randrange(256)
    at = rng.randrange(len(data) // 3, len(data) - 5000)
    return [bytes(noisy), data[:at] + bytes(4096) + data[at + 4096 :], data[:at] + data[at + 1001 :]]


def wrecked_copies(data, seed, count):
    """Cut anywhere, with noise that spares only the signature."""
    rng = random.Random(seed)
    for _ in range(count):
        copy = bytearray(data[: rng.choice([rng.randrange(9, 200), *rng.sample(range(200, len(data)), 3)])])
        for _ in range(rng.choice([1, 30, 1000])):
            copy[rng.randrange(8, len(copy))] = rng.randrange(256)
        yield bytes(copy)
