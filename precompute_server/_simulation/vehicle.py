"""The true state of a vehicle through one flight.

Height follows from the thrust delivered. Attitude is prescribed: the autopilot is taken to hold it, and the motors
are asked for the torques that this costs. When a motor of a quadcopter cannot deliver, the vehicle tumbles.
"""

import math
import random
from enum import Enum, auto

import numpy as np

from firmware_bridge._errors import InputError
from precompute_server._simulation.powertrain import (
    GRAVITY_M_S2,
    HOVER_RPM,
    HOVER_THRUST_N,
    IDLE_COMMAND,
    STEP_S,
    Arm,
    Pack,
    clamp,
    lag,
)
from precompute_server._simulation.scenario import ARM_S, LAYOUTS, TAKEOFF_S, Airframe, Flight

_DISARM_DELAY_S = 2.0
_LOG_TAIL_S = 2.0
_RESERVE_CHARGE = 0.12
_DRAG_PER_S = 0.3
_AIR_STEPS = 5
"""Gusts and faults are brought up to date once in this many steps."""


class Phase(Enum):
    PARKED = auto()
    IDLING = auto()
    FLYING = auto()
    TUMBLING = auto()
    LANDED = auto()
    DISARMED = auto()


def _mixer(motors: int, dead: tuple[bool, ...]) -> list[list[float]]:
    """For each motor, its thrust per unit of lift, roll, pitch and yaw, by damped least squares."""
    effect = np.array(
        [(1, -math.sin(math.radians(angle)), math.cos(math.radians(angle)), spin) for angle, spin in LAYOUTS[motors]]
    ).T
    if motors > 4:
        effect[:, list(dead)] = 0
    # With a motor out, yaw is given up first.
    slack = np.diag([0, 0, 0, 2.0 if any(dead) else 0])
    rows: list[list[float]] = (motors * effect.T @ np.linalg.pinv(effect @ effect.T + slack)).tolist()
    return rows


class Vehicle:
    def __init__(self, airframe: Airframe, flight: Flight) -> None:
        for fault in flight.faults:
            if fault.motor is not None and not 1 <= fault.motor <= airframe.motors:
                raise InputError(f"simulator: there is no motor {fault.motor}; choose 1 to {airframe.motors}")
        self.airframe, self.flight = airframe, flight
        build = random.Random(f"airframe {airframe.seed}")
        self._random = random.Random(f"flight {airframe.seed} {flight.seed}")
        self.arms = [Arm(build, airframe, index, flight) for index in range(airframe.motors)]
        self.pack = Pack(build, airframe, flight.ambient_c)
        self._arm_kg = 1 + flight.payload
        # Standing roll, pitch and yaw torques: an offset centre of gravity, and motors that are not quite upright.
        self._trim = [build.uniform(-limit, limit) + self._random.gauss(0, 0.003) for limit in (0.05, 0.06, 0.08)]
        self._vibration_m_s2 = build.uniform(5, 9) * airframe.vibration_multiplier
        self._dead = (False,) * airframe.motors
        self._mixer = _mixer(airframe.motors, self._dead)
        self._gusts = [0.0] * 4
        self._inflows = [0.0] * airframe.motors
        self._steps = 0
        self._land_by_s = TAKEOFF_S + flight.duration_s
        self._phase_since_s = self._next_leg_s = self._starved_s = 0.0
        self._leg_height_m = 10.0
        self._leg_attitude = [0.0, 0.0, self._random.uniform(-3, 3)]
        self.faults: dict[str, float] = {}
        self.phase = Phase.PARKED
        self.t = self.height_m = self.climb_m_s = self.north_m = self.east_m = self.north_m_s = self.east_m_s = 0.0
        self.attitude_rad = list(self._leg_attitude)
        self.rates_rad_s = [0.0, 0.0, 0.0]
        self.accel_m_s2 = (0.0, 0.0, -GRAVITY_M_S2)
        self.jolt_m_s2 = 0.0

    @property
    def armed(self) -> bool:
        return self.phase not in (Phase.PARKED, Phase.DISARMED)

    @property
    def in_air(self) -> bool:
        return self.phase in (Phase.FLYING, Phase.TUMBLING)

    @property
    def finished(self) -> bool:
        return self.phase is Phase.DISARMED and self.t >= self._phase_since_s + _LOG_TAIL_S

    @property
    def vibration_m_s2(self) -> float:
        """Each rotor shakes the frame with its imbalance times rpm²; their phases are unrelated."""
        shaking = math.sqrt(sum((arm.imbalance * (arm.rpm / HOVER_RPM) ** 2) ** 2 for arm in self.arms))
        level = self._vibration_m_s2 * (1 + self.faults.get("vibration", 0.0))
        return 0.03 + level * math.sqrt(0.75 * self._rotor_load() ** 2 + 0.25 * shaking**2 / len(self.arms))

    def step(self) -> None:
        self._steps += 1
        self.t = self._steps * STEP_S
        if self._steps % _AIR_STEPS == 0:
            self._stir_air()
            self._apply_faults()
        self._advance_phase()
        supply_v = self.pack.esc_voltage_v
        if self.in_air:
            self._fly(supply_v)
        else:
            for arm in self.arms:
                arm.drive(lag(arm.command, IDLE_COMMAND, 0.2) if self.armed else 0.0, supply_v)
            self.jolt_m_s2 = lag(self.jolt_m_s2, 0.0, 0.15)
            self.accel_m_s2 = (0.0, 0.0, -GRAVITY_M_S2 - self.jolt_m_s2)
        self.pack.supply(sum(arm.current_a for arm in self.arms), self.faults)

    def _rotor_load(self) -> float:
        return sum(arm.rpm**2 for arm in self.arms) / (len(self.arms) * HOVER_RPM**2)

    def _enter(self, phase: Phase) -> None:
        self.phase, self._phase_since_s = phase, self.t

    def _advance_phase(self) -> None:
        if self.phase is Phase.PARKED and self.t >= ARM_S:
            self._enter(Phase.IDLING)
        elif self.phase is Phase.IDLING and self.t >= TAKEOFF_S:
            self._enter(Phase.FLYING)
        elif self.phase is Phase.FLYING and self._starved_s > 0.25 and self.t > TAKEOFF_S + 1:
            self._enter(Phase.TUMBLING)
        elif self.in_air and self.height_m <= 0 and self.t > TAKEOFF_S + 2:
            self.jolt_m_s2 = -self.climb_m_s / 0.04  # The legs stop the vehicle in 40 ms.
            self.climb_m_s = self.north_m_s = self.east_m_s = 0.0
            self.attitude_rad[:2], self.rates_rad_s = [0.0, 0.0], [0.0, 0.0, 0.0]
            self._enter(Phase.LANDED)
        elif self.phase is Phase.LANDED and self.t >= self._phase_since_s + _DISARM_DELAY_S:
            self._enter(Phase.DISARMED)

    def _wander(self, value: float, spread: float, memory_s: float) -> float:
        """One step of an Ornstein-Uhlenbeck process."""
        kept = math.exp(-_AIR_STEPS * STEP_S / memory_s)
        return kept * value + self._random.gauss(0, spread * self.flight.roughness * math.sqrt(1 - kept**2))

    def _stir_air(self) -> None:
        spreads = (0.03, 0.025, 0.025, 0.04)  # lift, roll, pitch and yaw, as shares of the weight
        self._gusts = [self._wander(gust, spread, 1.2) for gust, spread in zip(self._gusts, spreads, strict=True)]
        self._inflows = [self._wander(inflow, 0.03, 1.5) for inflow in self._inflows]

    def _apply_faults(self) -> None:
        by_motor: dict[int | None, dict[str, float]] = {}
        for fault in self.flight.faults:
            sizes = by_motor.setdefault(fault.motor, {})
            sizes[fault.kind] = max(sizes.get(fault.kind, 0.0), fault.size_at(self.t))
        self.faults = by_motor.get(None, {})
        for number, (arm, inflow) in enumerate(zip(self.arms, self._inflows, strict=True), start=1):
            arm.set_condition(by_motor.get(number, {}), inflow)
        if (dead := tuple(arm.dead for arm in self.arms)) != self._dead:
            self._dead, self._mixer = dead, _mixer(len(dead), dead)

    def _plan_leg(self) -> None:
        uniform, roughness = self._random.uniform, self.flight.roughness
        self._next_leg_s = self.t + uniform(3, 7)
        self._leg_height_m = 10 + roughness * uniform(-2, 5)
        heading = self._leg_attitude[2] + roughness * uniform(-0.5, 0.5)
        self._leg_attitude = [roughness * uniform(-0.15, 0.15), roughness * uniform(-0.2, 0.15), heading]
        if self.pack.charge < _RESERVE_CHARGE:
            self._land_by_s = min(self._land_by_s, self.t)

    def _fly(self, supply_v: float) -> None:
        if self.t >= self._next_leg_s:
            self._plan_leg()
        roll, pitch, yaw = self._turn()
        upright = math.cos(self.attitude_rad[0]) * math.cos(self.attitude_rad[1])
        glide_path_m = 1.3 * (self._land_by_s - self.t - 2)
        fastest_descent = 0.5 if self.height_m < 1.2 else 1.5
        climb_m_s = clamp(min(self._leg_height_m, glide_path_m) - self.height_m, -fastest_descent, 2.5)
        accel_m_s2 = clamp((climb_m_s - self.climb_m_s) / 0.6, -2.0, 2.5)
        lift = (1 + accel_m_s2 / GRAVITY_M_S2) / max(upright, 0.7) + self._gusts[0]
        self._share_out(lift, roll, pitch, yaw, supply_v)
        self._move(upright)

    def _turn(self) -> list[float]:
        """Advance the attitude, and return the roll, pitch and yaw demands."""
        if self.phase is Phase.TUMBLING:
            spin = zip(self.rates_rad_s, (5.0, -4.0, 7.0), strict=True)
            accels = [(limit - rate) / 0.7 for rate, limit in spin]
        else:
            tilt = min(1.0, self.height_m / 4)  # Level near the ground.
            targets = (self._leg_attitude[0] * tilt, self._leg_attitude[1] * tilt, self._leg_attitude[2])
            state = zip(targets, self._gusts[1:], self.attitude_rad, self.rates_rad_s, (3.0, 3.0, 1.2), strict=True)
            accels = [w * w * (aim + 0.5 * gust - angle) - 2 * w * rate for aim, gust, angle, rate, w in state]
        for axis, accel in enumerate(accels):
            self.rates_rad_s[axis] += accel * STEP_S
            self.attitude_rad[axis] += self.rates_rad_s[axis] * STEP_S
        demands = zip(self._trim, self._gusts[1:], accels, (0.015, 0.015, 0.15), strict=True)
        return [trim + gust + inertia * accel for trim, gust, accel, inertia in demands]

    def _share_out(self, lift: float, roll: float, pitch: float, yaw: float, supply_v: float) -> None:
        # Propellers that drag more for their thrust yaw the vehicle, and the others must answer.
        spins = zip(self.arms, LAYOUTS[len(self.arms)], strict=True)
        yaw -= lift * sum(spin * arm.drag_per_thrust for arm, (_, spin) in spins) / len(self.arms)
        starved = False
        for arm, (of_lift, of_roll, of_pitch, of_yaw) in zip(self.arms, self._mixer, strict=True):
            thrust_n = (
                HOVER_THRUST_N * self._arm_kg * (of_lift * lift + of_roll * roll + of_pitch * pitch + of_yaw * yaw)
            )
            arm.drive(lag(arm.command, arm.command_for(thrust_n, supply_v), 0.08), supply_v)
            starved |= arm.thrust_n < 0.6 * thrust_n
        self._starved_s = self._starved_s + STEP_S if starved and len(self.arms) == 4 else 0.0

    def _move(self, upright: float) -> None:
        roll, pitch, yaw = self.attitude_rad
        mass_kg = self._arm_kg * len(self.arms)
        thrust_m_s2 = sum(arm.thrust_n for arm in self.arms) / mass_kg - self._gusts[0] * GRAVITY_M_S2
        lift_m_s2 = 0.0 if self.phase is Phase.TUMBLING else thrust_m_s2 * upright
        self.climb_m_s += (lift_m_s2 - GRAVITY_M_S2) * STEP_S
        if self.height_m <= 0 and self.climb_m_s < 0:
            self.climb_m_s, thrust_m_s2 = 0.0, GRAVITY_M_S2
        self.height_m = max(0.0, self.height_m + self.climb_m_s * STEP_S)
        forward, right = -thrust_m_s2 * math.sin(pitch) * math.cos(roll), thrust_m_s2 * math.sin(roll)
        cos, sin = math.cos(yaw), math.sin(yaw)
        drag_north, drag_east = -_DRAG_PER_S * self.north_m_s, -_DRAG_PER_S * self.east_m_s
        self.north_m_s += (forward * cos - right * sin + drag_north) * STEP_S
        self.east_m_s += (forward * sin + right * cos + drag_east) * STEP_S
        self.north_m += self.north_m_s * STEP_S
        self.east_m += self.east_m_s * STEP_S
        ahead, aside = drag_north * cos + drag_east * sin, drag_east * cos - drag_north * sin
        self.accel_m_s2 = (
            ahead * math.cos(pitch),
            ahead * math.sin(pitch) * math.sin(roll) + aside * math.cos(roll),
            ahead * math.sin(pitch) * math.cos(roll) - aside * math.sin(roll) - thrust_m_s2,
        )
