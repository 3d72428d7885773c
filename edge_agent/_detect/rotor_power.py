"""The thesis's relationship check: a rotor's power goes with the cube of its speed, as the other rotors' does."""

import math
from statistics import median

from edge_agent._detect.alarms import Alarms, Finding
from edge_agent._detect.settings import Settings
from edge_agent._wear.signals import Levels

_LEARN_S = 12
_HOLD_S = 3


class RotorPowerCheck:
    def __init__(self, alarms: Alarms, settings: Settings) -> None:
        self._alarms = alarms
        self._settings = settings
        self._normal: dict[int, list[float]] = {}
        self._run: dict[int, int] = {}

    def update(self, signals: Levels, motor_count: int) -> None:
        """Once a second, in the air."""
        logs = {}
        for motor in range(1, motor_count + 1):
            rpm, current = signals.get(f"rpm.{motor}"), signals.get(f"esc_current_a.{motor}")
            if rpm and current and rpm.mean > 0 and current.mean > 0:
                logs[motor] = math.log(current.mean / rpm.mean**3)
        if len(logs) < max(motor_count, 3):
            return
        for motor, value in logs.items():
            share = value - median(other for number, other in logs.items() if number != motor)
            normal = self._normal.setdefault(motor, [])
            if len(normal) < _LEARN_S:
                normal.append(share)
                continue
            centre = median(normal)
            noise = 1.48 * median(abs(item - centre) for item in normal)
            limit = max(self._settings.power_min_change, self._settings.power_sigmas * noise)
            run = self._run.get(motor, 0)
            self._run[motor] = run = max(run, 0) + 1 if abs(share - centre) > limit else min(run, 0) - 1
            change = math.expm1(share - centre)
            if run >= _HOLD_S:
                message = f"Motor {motor} draws {change:+.0%} power for its speed; check its bearings and propeller."
                evidence = {"change": change, "limit": math.expm1(limit)}
                self._alarms.raise_(Finding("rotor_power", f"propulsion.{motor}", "warning", message, evidence))
            elif run <= -10 * _HOLD_S:
                self._alarms.clear("rotor_power", f"propulsion.{motor}", f"Motor {motor} draws normal power again.")
