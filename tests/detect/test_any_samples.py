"""No sequence of samples that a source may send makes a check fail, or raises an alarm twice."""

import math
import random

import pytest

from firmware_bridge import _samples as samples
from tests.support.flying import new_pipeline, outcome


class Source:
    """Flies plausibly, so that the checks get going, while one thing after another goes strange."""

    def __init__(self, seed):
        self.random = random.Random(seed)
        self.motors, self.armed, self.in_air, self.step_s = 4, True, True, 0.25
        self.odd = {}

    def value(self, name, usual):
        noisy = usual * self.random.gauss(1, 0.02)
        how = self.odd.get(name) or self.odd.get(name.rstrip("0123456789"))
        wild = self.random.choice((0.0, 1e-9, noisy, 1e4 * noisy))
        return {"none": None, "zero": 0.0, "stuck": usual, "low": noisy / 3, "negative": -noisy, "wild": wild}.get(
            how, noisy
        )

    def vector(self, name, usual):
        vector = tuple(self.value(name, part) for part in usual)
        return None if None in vector else vector

    def magnitude(self, name, usual, most=math.inf):
        value = self.value(name, usual)
        return value and min(abs(value), most)

    def change(self):
        pick = self.random.choice
        names = "command rpm amps volts heat pack load cell accel gyro shake tilt height speed command1 rpm1 amps1 esc1"
        self.odd = {pick(names.split()): pick(("none", "zero", "stuck", "low", "negative", "wild")) for _ in range(3)}
        self.armed, self.in_air = self.random.random() < 0.85, pick((True, True, True, None, False))
        self.step_s = pick((0.1, 0.25, 0.25, 1.0, 2.9))
        if self.random.random() < 0.3:
            self.motors = pick((0, 1, 2, 3, 4, 4, 6, 16))

    def esc(self, n):
        if f"esc{n}" in self.odd:
            return self.random.choice((None, samples.EscReading(stale=True), samples.EscReading(faults=("hot",))))
        electrical = self.value("volts", 15.5), self.value(f"amps{n}", 6), self.value("heat", 40)
        return samples.EscReading(self.magnitude(f"rpm{n}", 6000), *electrical)

    def round(self, t):
        yield samples.Status(t, self.armed, self.in_air)
        yield samples.Motion(t, self.value("height", t), self.value("height", 1), self.magnitude("speed", 2))
        yield samples.Outputs(t, tuple(self.magnitude(f"command{n}", 0.5, 1.0) for n in range(self.motors)))
        yield samples.Escs(t, tuple(self.esc(n) for n in range(self.motors)))
        cells = self.vector("cell", (4.0,) * 4) or ()
        yield samples.Battery(t, 0, self.value("pack", 16), self.value("load", 24 + 5 * math.sin(t)), None, cells)
        for imu in range(2):
            yield samples.Imu(t, imu, self.vector("accel", (0.1, 0.1, -9.8)), self.vector("gyro", (0.01,) * 3))
        yield samples.Attitude(t, *(self.vector("tilt", (0.05,) * 3) or (0.0, 0.0, 0.0)))
        yield samples.Vibration(t, "ardupilot", self.magnitude("shake", 5) or 0.0, 0)

    def stream(self, spells):
        t = 0.0
        for _ in range(spells):
            yield samples.Vehicle(t, "ardupilot", "4.5.0", self.random.choice((self.motors or None, None)))
            for _ in range(self.random.choice((2, 20, 60))):
                t += self.step_s * (self.random.random() > 0.05)
                yield from self.round(t)
            self.change()


@pytest.mark.parametrize("seed", (1, 5, 11))
def test_any_samples_are_survived(seed):
    pipeline = new_pipeline()
    pipeline.feed(Source(seed).stream(20))
    pipeline.finish("log_ended")
    open_alarms = set()
    for event in outcome(pipeline)["event"]:
        key = (event["kind"], event["component"], event["subject"])
        assert (key in open_alarms) == (event["state"] == "cleared")
        open_alarms ^= {key}
    assert len(open_alarms) == len(pipeline.memory.alarms)
