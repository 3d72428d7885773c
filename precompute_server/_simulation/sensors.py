"""The true state as ArduPilot would report it: MAVLink messages, with each sensor's gain, bias and noise."""

import math
import random
from collections.abc import Callable
from typing import Any, NamedTuple

from pymavlink.dialects.v20 import ardupilotmega as mavlink

from precompute_server._simulation.powertrain import GRAVITY_M_S2, clamp
from precompute_server._simulation.scenario import CELLS, Telemetry
from precompute_server._simulation.vehicle import Vehicle

Message = Any
"""One of pymavlink's message objects."""

PWM_MIN_US, PWM_MAX_US = 1000, 2000

_BOOTED_S = 20.0
_FIRMWARE = 4 << 24 | 5 << 16 | 7 << 8 | mavlink.FIRMWARE_VERSION_TYPE_OFFICIAL
_VEHICLE_TYPES = {4: mavlink.MAV_TYPE_QUADROTOR, 6: mavlink.MAV_TYPE_HEXAROTOR, 8: mavlink.MAV_TYPE_OCTOROTOR}
_ESC_GROUPS = (mavlink.MAVLink_esc_telemetry_1_to_4_message, mavlink.MAVLink_esc_telemetry_5_to_8_message)
_LOITER = 5
_SENSORS = (
    mavlink.MAV_SYS_STATUS_SENSOR_3D_GYRO
    | mavlink.MAV_SYS_STATUS_SENSOR_3D_ACCEL
    | mavlink.MAV_SYS_STATUS_SENSOR_3D_MAG
    | mavlink.MAV_SYS_STATUS_SENSOR_ABSOLUTE_PRESSURE
    | mavlink.MAV_SYS_STATUS_SENSOR_GPS
    | mavlink.MAV_SYS_STATUS_SENSOR_MOTOR_OUTPUTS
    | mavlink.MAV_SYS_STATUS_SENSOR_BATTERY
)
_ACCEL_RANGE_M_S2 = 16 * GRAVITY_M_S2
_DEGREES_E7_PER_M = 1e7 / 111_320


class Stream(NamedTuple):
    default_hz: float
    """0 for a message that comes only on request."""
    read: Callable[[], list[Message]]


class _EscFields(NamedTuple):
    """One slot of ESC_TELEMETRY, in that message's order and units."""

    temperature: int = 0
    voltage: int = 0
    current: int = 0
    used: int = 0
    rpm: int = 0
    packets: int = 0


def _i16(value: float) -> int:
    return round(clamp(value, -32768, 32767))


def _u16(value: float) -> int:
    return round(clamp(value, 0, 65535))


class Sensors:
    def __init__(self, vehicle: Vehicle, telemetry: Telemetry) -> None:
        self._vehicle, self._telemetry = vehicle, telemetry
        airframe = vehicle.airframe
        build = random.Random(f"sensors {airframe.seed}")
        # Noise has its own generator, so that asking for other rates does not change the flight.
        self._gauss = random.Random(f"noise {airframe.seed} {vehicle.flight.seed}").gauss
        self._esc_gains = [(build.gauss(1, 0.004), build.gauss(1, 0.06)) for _ in vehicle.arms]
        self._pack_current_gain = build.gauss(1, 0.02)
        self._imu_biases = [[build.gauss(0, spread) for spread in (6, 6, 8, 1, 1, 1)] for _ in range(2)]
        self._imu_biases[0][2] += 1000 * airframe.accel_bias_m_s2 / GRAVITY_M_S2
        self._uid = build.getrandbits(63)
        self._first_imu: list[int] = []
        self._escs = [_EscFields()] * airframe.motors
        self._esc_heard_s = [-math.inf] * airframe.motors
        self._clips = 0

    def streams(self) -> dict[int, Stream]:
        """All that this vehicle can send, by message id."""
        streams = {
            mavlink.MAVLINK_MSG_ID_HEARTBEAT: Stream(1, self._heartbeat),
            mavlink.MAVLINK_MSG_ID_AUTOPILOT_VERSION: Stream(0, self._version),
            mavlink.MAVLINK_MSG_ID_SYSTEM_TIME: Stream(1, self._system_time),
            mavlink.MAVLINK_MSG_ID_SYS_STATUS: Stream(1, self._system_status),
            mavlink.MAVLINK_MSG_ID_EXTENDED_SYS_STATE: Stream(2, self._landed_state),
            mavlink.MAVLINK_MSG_ID_RAW_IMU: Stream(10, self._raw_imu),
            mavlink.MAVLINK_MSG_ID_SCALED_IMU2: Stream(10, self._second_imu),
            mavlink.MAVLINK_MSG_ID_ATTITUDE: Stream(10, self._attitude),
            mavlink.MAVLINK_MSG_ID_GLOBAL_POSITION_INT: Stream(2, self._position),
            mavlink.MAVLINK_MSG_ID_SERVO_OUTPUT_RAW: Stream(10, self._outputs),
            mavlink.MAVLINK_MSG_ID_ESC_TELEMETRY_1_TO_4: Stream(10, self._esc_telemetry),
            mavlink.MAVLINK_MSG_ID_BATTERY_STATUS: Stream(5, self._battery),
            mavlink.MAVLINK_MSG_ID_VIBRATION: Stream(2, self._vibration),
            mavlink.MAVLINK_MSG_ID_SCALED_PRESSURE: Stream(1, self._pressure),
        }
        if self._telemetry.hygrometer:
            streams[mavlink.MAVLINK_MSG_ID_HYGROMETER_SENSOR] = Stream(1, self._hygrometer)
        return streams

    @property
    def _boot_us(self) -> int:
        return round((self._vehicle.t + _BOOTED_S) * 1e6)

    @property
    def _boot_ms(self) -> int:
        return self._boot_us // 1000 % 2**32

    @property
    def _board_centidegrees(self) -> int:
        warming_c = 12 + 8 * (1 - math.exp(-self._vehicle.t / 200))
        return _i16(100 * (self._vehicle.flight.ambient_c + warming_c + self._gauss(0, 0.03)))

    def _heartbeat(self) -> list[Message]:
        armed = self._vehicle.armed
        mode = mavlink.MAV_MODE_FLAG_CUSTOM_MODE_ENABLED | armed * mavlink.MAV_MODE_FLAG_SAFETY_ARMED
        state = mavlink.MAV_STATE_ACTIVE if self._vehicle.in_air else mavlink.MAV_STATE_STANDBY
        kind = _VEHICLE_TYPES[len(self._vehicle.arms)]
        return [mavlink.MAVLink_heartbeat_message(kind, mavlink.MAV_AUTOPILOT_ARDUPILOTMEGA, mode, _LOITER, state, 3)]

    def _version(self) -> list[Message]:
        abilities, hashes = mavlink.MAV_PROTOCOL_CAPABILITY_MAVLINK2, [[0] * 8] * 3
        return [mavlink.MAVLink_autopilot_version_message(abilities, _FIRMWARE, 0, 0, 0, *hashes, 0, 0, self._uid)]

    def _system_time(self) -> list[Message]:
        unix_us = round(self._vehicle.flight.unix_s(self._vehicle.t) * 1e6)
        return [mavlink.MAVLink_system_time_message(unix_us, self._boot_ms)]

    def _landed_state(self) -> list[Message]:
        state = mavlink.MAV_LANDED_STATE_IN_AIR if self._vehicle.in_air else mavlink.MAV_LANDED_STATE_ON_GROUND
        return [mavlink.MAVLink_extended_sys_state_message(mavlink.MAV_VTOL_STATE_MC, state)]

    def _read_imu(self, instance: int) -> list[int]:
        """Acceleration in mg, rates in mrad/s and the magnetic field in mgauss."""
        vehicle = self._vehicle
        shaking = vehicle.vibration_m_s2  # A little of it passes the autopilot's low-pass filters.
        noise = 0.02 * vehicle.airframe.accel_noise_multiplier + 0.04 * shaking
        accel = [
            clamp(self._gauss(axis, noise), -_ACCEL_RANGE_M_S2, _ACCEL_RANGE_M_S2) / GRAVITY_M_S2
            for axis in vehicle.accel_m_s2
        ]
        gyro = [self._gauss(axis, 0.001 + 0.002 * shaking) for axis in vehicle.rates_rad_s]
        yaw = vehicle.attitude_rad[2]
        motion = zip(accel + gyro, self._imu_biases[instance], strict=True)
        return [
            *(_i16(1000 * value + bias) for value, bias in motion),
            _i16(300 * math.cos(yaw)),
            _i16(-300 * math.sin(yaw)),
            0,
        ]

    def _raw_imu(self) -> list[Message]:
        if not (self._first_imu and self._vehicle.faults.get("frozen_imu")):
            self._first_imu = self._read_imu(0)
        return [mavlink.MAVLink_raw_imu_message(self._boot_us, *self._first_imu, 0, self._board_centidegrees)]

    def _second_imu(self) -> list[Message]:
        return [mavlink.MAVLink_scaled_imu2_message(self._boot_ms, *self._read_imu(1), self._board_centidegrees)]

    def _attitude(self) -> list[Message]:
        angles = [math.remainder(self._gauss(angle, 0.001), math.tau) for angle in self._vehicle.attitude_rad]
        rates = [self._gauss(rate, 0.005) for rate in self._vehicle.rates_rad_s]
        return [mavlink.MAVLink_attitude_message(self._boot_ms, *angles, *rates)]

    def _position(self) -> list[Message]:
        vehicle = self._vehicle
        # Home is on the equator, where a degree is as long east as north.
        place = [round(_DEGREES_E7_PER_M * metres) + 10**6 for metres in (vehicle.north_m, vehicle.east_m)]
        height_mm = round(1000 * self._gauss(vehicle.height_m, 0.03))
        speeds = [_i16(100 * speed) for speed in (vehicle.north_m_s, vehicle.east_m_s, -vehicle.climb_m_s)]
        heading = round(100 * math.degrees(vehicle.attitude_rad[2])) % 36000
        return [
            mavlink.MAVLink_global_position_int_message(self._boot_ms, *place, height_mm, height_mm, *speeds, heading)
        ]

    def _outputs(self) -> list[Message]:
        jitter = 0.005 if self._vehicle.in_air else 0.0  # Gyro noise, through the rate loops.
        commands = [clamp(self._gauss(arm.command, jitter), 0, 1) for arm in self._vehicle.arms]
        pulses = [round(PWM_MIN_US + (PWM_MAX_US - PWM_MIN_US) * command) for command in commands]
        return [mavlink.MAVLink_servo_output_raw_message(self._boot_us % 2**32, 0, *pulses, *[0] * (16 - len(pulses)))]

    def _read_esc(self, index: int) -> _EscFields:
        vehicle, arm, last = self._vehicle, self._vehicle.arms[index], self._escs[index]
        if not arm.reporting:
            # ArduPilot repeats a silent ESC's last values, and zeroes its rpm after a second.
            return last._replace(rpm=0) if vehicle.t - self._esc_heard_s[index] > 1 else last
        self._esc_heard_s[index] = vehicle.t
        rpm = _u16(arm.rpm * self._gauss(1, 0.005))
        if self._telemetry.escs == "rpm":
            return _EscFields(rpm=rpm)
        voltage_gain, current_gain = self._esc_gains[index]
        return _EscFields(
            temperature=round(min(self._gauss(arm.temperature_c, 0.2), 200)) % 256,
            voltage=_u16(100 * self._gauss(vehicle.pack.esc_voltage_v * voltage_gain, 0.03)),
            current=_u16(100 * arm.current_a * current_gain * self._gauss(1, 0.04)),
            used=_u16(arm.used_mah * current_gain),
            rpm=rpm,
            packets=round(self._boot_ms / 20) % 65536,
        )

    def _esc_telemetry(self) -> list[Message]:
        if self._telemetry.escs == "none":
            return []
        self._escs = [self._read_esc(index) for index in range(len(self._escs))]
        messages = []
        for first, group in zip(range(0, len(self._escs), 4), _ESC_GROUPS, strict=False):
            if self._vehicle.t - max(self._esc_heard_s[first : first + 4]) <= 5:
                slots = [*self._escs, _EscFields(), _EscFields()][first : first + 4]
                messages.append(group(*zip(*slots, strict=True)))
        return messages

    def _read_pack(self) -> tuple[list[int], int, int]:
        """Cells in mV, current in cA and charge in per cent."""
        pack = self._vehicle.pack
        cells_mv = [_u16(1000 * self._gauss(volts, 0.003)) for volts in pack.cells_v]
        current_a = self._gauss(pack.current_a * self._pack_current_gain, 0.03 + 0.008 * pack.current_a)
        return cells_mv, _i16(100 * current_a), max(0, round(100 * pack.charge))

    def _system_status(self) -> list[Message]:
        cells_mv, current, charge = self._read_pack()
        load = _u16(self._gauss(350, 10))
        return [mavlink.MAVLink_sys_status_message(*[_SENSORS] * 3, load, sum(cells_mv), current, charge, *[0] * 6)]

    def _battery(self) -> list[Message]:
        pack = self._vehicle.pack
        cells_mv, current, charge = self._read_pack()
        message = mavlink.MAVLink_battery_status_message(
            id=0,
            battery_function=mavlink.MAV_BATTERY_FUNCTION_UNKNOWN,
            type=mavlink.MAV_BATTERY_TYPE_UNKNOWN,
            temperature=_i16(100 * min(self._gauss(pack.temperature_c, 0.05), 300)),
            voltages=cells_mv + [65535] * (10 - CELLS),
            current_battery=current,
            current_consumed=round(pack.used_mah * self._pack_current_gain),
            energy_consumed=round(pack.used_j * self._pack_current_gain / 100),
            battery_remaining=charge,
            charge_state=mavlink.MAV_BATTERY_CHARGE_STATE_OK,
        )
        return [message]

    def _vibration(self) -> list[Message]:
        level = math.hypot(self._vehicle.vibration_m_s2, self._vehicle.jolt_m_s2)
        # Peaks reach about three times the RMS level.
        self._clips += math.ceil(max(0.0, 3 * level + GRAVITY_M_S2 - _ACCEL_RANGE_M_S2))
        axes = [level * share * math.exp(self._gauss(0, 0.1)) for share in (0.6, 0.65, 1.0)]
        return [mavlink.MAVLink_vibration_message(self._boot_us, *axes, self._clips, self._clips, 0)]

    def _pressure(self) -> list[Message]:
        pressure_hpa = self._gauss(self._vehicle.flight.pressure_pa / 100 - 0.12 * self._vehicle.height_m, 0.02)
        return [mavlink.MAVLink_scaled_pressure_message(self._boot_ms, pressure_hpa, 0, self._board_centidegrees)]

    def _hygrometer(self) -> list[Message]:
        flight = self._vehicle.flight
        temperature = _i16(100 * self._gauss(flight.ambient_c, 0.1))
        humidity = _u16(100 * min(100.0, self._gauss(flight.humidity_pct, 0.5)))
        return [mavlink.MAVLink_hygrometer_sensor_message(0, temperature, humidity)]
