"""Propellers, motors, ESCs and the pack, in steady state but for heat and charge.

The constants are assumed, for a 6S vehicle that carries 1 kg on each 15-inch propeller with 400 rpm/V motors.
"""

import math
import random
from collections.abc import Mapping

from precompute_server._simulation.scenario import CELLS, Airframe, Flight

STEP_S = 0.02
GRAVITY_M_S2 = 9.80665
HOVER_THRUST_N = GRAVITY_M_S2
HOVER_RPM = 5000.0
HOVER_TORQUE_NM = 0.21
IDLE_COMMAND = 0.10  # ArduPilot's default MOT_SPIN_ARM
MIN_COMMAND = 0.15  # MOT_SPIN_MIN
MAX_COMMAND = 0.95  # MOT_SPIN_MAX

_RAD_S_PER_RPM = math.tau / 60
_SOUND_FRICTION = 0.03  # of the hover torque
_ESC_LOSS = 0.035  # of the power delivered
_ESC_IDLE_W = 0.6
_ESC_LAG_S = 35.0
_AVIONICS_A = 0.5
_COLD_PER_C = 0.025  # In the log of a cell's resistance.
# Open-circuit voltage of a lithium-polymer cell, from empty to full in tenths.
_CELL_CURVE_V = (3.2, 3.66, 3.73, 3.77, 3.80, 3.84, 3.88, 3.95, 4.02, 4.11, 4.20)

Sizes = Mapping[str, float]
"""The present size of each fault, by kind."""


def lag(value: float, target: float, time_constant_s: float) -> float:
    """One step of a first-order lag."""
    return value + (target - value) * STEP_S / (time_constant_s + STEP_S)


def clamp(value: float, low: float, high: float) -> float:
    return low if value < low else high if value > high else value


class Arm:
    """One propeller, motor and ESC.

    thrust = kT rpm²;  torque = kQ rpm² + b rpm = Kt I;  command x supply = rpm / Kv + I R
    """

    def __init__(self, build: random.Random, airframe: Airframe, index: int, flight: Flight) -> None:
        worn_friction, loss, heating = (
            values[index] if values else 0.0
            for values in (airframe.rotor_friction, airframe.propeller_loss, airframe.esc_heating)
        )
        self._sound_kt = HOVER_THRUST_N / HOVER_RPM**2 * build.gauss(1, 0.02) * flight.air_density * (1 - loss)
        self._sound_kq = HOVER_TORQUE_NM / HOVER_RPM**2 * build.gauss(1, 0.025) * flight.air_density * (1 - loss)
        self._kv_rpm_v = 400 * build.gauss(1, 0.015)
        self._winding_ohm = 0.12 * build.gauss(1, 0.05)
        self._heating_c_w = 4.5 * build.gauss(1, 0.08) * (1 + heating)
        self._amps_per_nm = self._kv_rpm_v * _RAD_S_PER_RPM
        self._worn_friction = worn_friction
        self._ambient_c = self.temperature_c = flight.ambient_c
        self.command = self.rpm = self.thrust_n = self.current_a = self.used_mah = 0.0
        self.set_condition({}, 0.0)

    def set_condition(self, faults: Sizes, inflow: float) -> None:
        """`inflow` is the passing change in the propeller's load from the air that it meets."""
        damage = faults.get("propeller", 0.0)
        friction = self._worn_friction + faults.get("bearing", 0.0)
        self._kt = self._sound_kt * (1 - damage) * (1 + 0.5 * inflow)
        # A damaged blade keeps much of its drag.
        self._kq = self._sound_kq * (1 - 0.6 * damage) * (1 + inflow)
        self._friction_nm_rpm = (_SOUND_FRICTION + friction) * HOVER_TORQUE_NM / HOVER_RPM
        self._esc_fault = faults.get("esc", 0.0)
        self.dead = bool(faults.get("dead_motor"))
        self.reporting = not faults.get("esc_dropout")
        self.imbalance = 1 + 40 * damage + 5 * friction
        # Friction acts between rotor and frame, so only the propeller's drag yaws the vehicle.
        self.drag_per_thrust = self._kq / self._kt * HOVER_THRUST_N / HOVER_TORQUE_NM

    def command_for(self, thrust_n: float, supply_v: float) -> float:
        """The command on which the autopilot's control loops settle to get this thrust."""
        if self.dead:
            return MAX_COMMAND
        rpm = math.sqrt(max(thrust_n, 0.0) / self._kt)
        drive_v = rpm / self._kv_rpm_v + self._winding_a(rpm) * self._winding_ohm
        return clamp(drive_v / (supply_v * (1 - self._esc_fault)), MIN_COMMAND, MAX_COMMAND)

    def drive(self, command: float, supply_v: float) -> None:
        self.command = command
        drive_v = 0.0 if self.dead else command * supply_v * (1 - self._esc_fault)
        volts_per_nm = self._amps_per_nm * self._winding_ohm
        square, linear = volts_per_nm * self._kq, 1 / self._kv_rpm_v + volts_per_nm * self._friction_nm_rpm
        self.rpm = (math.sqrt(linear**2 + 4 * square * drive_v) - linear) / (2 * square)
        self.thrust_n = self._kt * self.rpm**2
        power_w = drive_v * self._winding_a(self.rpm)
        heat_w = _ESC_IDLE_W + power_w * (_ESC_LOSS + 0.2 * self._esc_fault)
        self.current_a = (power_w + heat_w) / supply_v
        self.used_mah += self.current_a * STEP_S / 3.6
        self.temperature_c = lag(self.temperature_c, self._ambient_c + heat_w * self._heating_c_w, _ESC_LAG_S)

    def _winding_a(self, rpm: float) -> float:
        return (self._kq * rpm + self._friction_nm_rpm) * rpm * self._amps_per_nm


def _open_circuit_v(charge: float) -> float:
    place = clamp(charge, 0.0, 0.9999) * (len(_CELL_CURVE_V) - 1)
    below = int(place)
    return _CELL_CURVE_V[below] + (_CELL_CURVE_V[below + 1] - _CELL_CURVE_V[below]) * (place - below)


class Pack:
    """Cells with a resistance and a slow polarisation, and the harness that leads to the ESCs."""

    def __init__(self, build: random.Random, airframe: Airframe, ambient_c: float) -> None:
        # A vehicle with more motors carries a pack and a harness to match.
        scale = airframe.motors / 4
        self.capacity_mah = 10_000 * scale * airframe.pack_capacity_multiplier
        cell_ohm = 0.003 / scale * build.gauss(1, 0.06) * airframe.pack_resistance_multiplier
        self._cells_ohm = [cell_ohm * build.gauss(1, 0.04) for _ in range(CELLS)]
        self._weakest = build.randrange(CELLS)
        self._wiring_ohm = 0.004 / scale * build.gauss(1, 0.1) * airframe.wiring_multiplier
        self._heating_c_w = 1.6 / scale
        self._ambient_c = self.temperature_c = ambient_c
        self.used_mah = self.used_j = self._slow_current_a = 0.0
        self.supply(0.0, {})

    @property
    def charge(self) -> float:
        return 0.98 - self.used_mah / self.capacity_mah

    def supply(self, escs_a: float, faults: Sizes) -> None:
        self.current_a = escs_a + _AVIONICS_A
        self._slow_current_a = lag(self._slow_current_a, self.current_a, 15.0)
        sag_a = self.current_a + 0.25 * self._slow_current_a
        weakness, multiplier = faults.get("weak_cell", 0.0), 1 + faults.get("pack_resistance", 0.0)
        multiplier *= math.exp(_COLD_PER_C * (20 - min(self.temperature_c, 50)))
        cells_ohm = [ohm * multiplier for ohm in self._cells_ohm]
        cells_ohm[self._weakest] *= 1 + 10 * weakness
        resting_v = [_open_circuit_v(self.charge)] * CELLS
        if weakness:
            resting_v[self._weakest] = _open_circuit_v(1 - (1 - self.charge) / (1 - weakness))
        self.cells_v = [max(1.0, volts - sag_a * ohm) for volts, ohm in zip(resting_v, cells_ohm, strict=True)]
        self.resistance_ohm = sum(cells_ohm)
        self.voltage_v = sum(self.cells_v)
        self.esc_voltage_v = max(3.0, self.voltage_v - escs_a * self._wiring_ohm * (1 + faults.get("wiring", 0.0)))
        self.used_mah += self.current_a * STEP_S / 3.6
        self.used_j += self.current_a * self.voltage_v * STEP_S
        heat_w = self.current_a * sag_a * self.resistance_ohm
        self.temperature_c = lag(self.temperature_c, self._ambient_c + heat_w * self._heating_c_w, 400.0)
