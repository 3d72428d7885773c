"""The autopilot settings that would supply each missing stream."""

from firmware_bridge._samples import Vehicle

_ESC_SENSORS = ("esc_current", "esc_voltage", "esc_temperature")
_SMART_PACK = dict.fromkeys(("cells", "pack_temperature"), "needs a smart battery or a monitor with that sensor")
_ARDUPILOT = {
    "outputs": "{group}_RC_CHAN = 10",
    "rpm": "SERIALn_PROTOCOL = 2 and {group}_EXTRA1 = 10; for bidirectional DShot, MOT_PWM_TYPE = 6, "
    "SERVO_BLH_BDMASK = the motors' outputs (15 for 1-4) and SERVO_BLH_POLES = the motors' magnets",
    **dict.fromkeys(_ESC_SENSORS, "wire ESC telemetry to a spare port m: SERIALm_PROTOCOL = 16, SERVO_BLH_TRATE = 10"),
    "pack_voltage": "BATT_MONITOR = 4 and {group}_EXTRA3 = 5",
    "pack_current": "BATT_MONITOR = 4, with BATT_CURR_PIN and BATT_AMP_PERVLT for the power module",
    "imu": "{group}_RAW_SENS = 20",
    "vibration": "{group}_EXTRA3 = 5",
    "attitude": "{group}_EXTRA1 = 10",
    "altitude": "{group}_POSITION = 2",
    "landed_state": "sent only on request: connect our TX wire, and exempt this link from MAVLink signing",
}
_PX4 = {
    **dict.fromkeys(
        ("outputs", "imu", "vibration", "attitude", "altitude", "landed_state"),
        "MAV_n_MODE = 2 (Onboard), MAV_n_RATE = 0 and SER_<port>_BAUD = 921600",
    ),
    "rpm": "DSHOT_BIDIR_EN = 1 or DSHOT_TEL_CFG = the port of the ESC telemetry wire; MOT_POLE_COUNT = the magnets",
    **dict.fromkeys(_ESC_SENSORS, "DSHOT_TEL_CFG = the port of the ESC telemetry wire"),
    "pack_voltage": "BAT1_SOURCE = 0, with BAT1_V_DIV for the power module",
    "pack_current": "BAT1_SOURCE = 0, with BAT1_A_PER_V for the power module",
}
_BETAFLIGHT = {
    "rpm": "set dshot_bidir = ON; set motor_poles = the motors' magnets",
    **dict.fromkeys(_ESC_SENSORS, "feature ESC_SENSOR, and give the ESC telemetry wire a port"),
    "pack_voltage": "set battery_meter = ADC",
    "pack_current": "set current_meter = ADC",
}
_INAV = {
    **dict.fromkeys(("rpm", *_ESC_SENSORS), "give the ESC telemetry wire a port with the ESC telemetry function"),
    "pack_voltage": "feature VBAT",
    "pack_current": "feature CURRENT_METER",
}
_BY_AUTOPILOT = {"ardupilot": _ARDUPILOT, "px4": _PX4, "betaflight": _BETAFLIGHT, "inav": _INAV}


def advice(vehicle: Vehicle, stream: str) -> str:
    """`n` stands for the number of the autopilot's port that we are on."""
    # ArduPilot renamed its stream groups in 4.7.
    version = [int(part) for part in (vehicle.firmware or "").split(".")[:2] if part.isdecimal()]
    text = (_SMART_PACK | _BY_AUTOPILOT.get(vehicle.autopilot, {})).get(stream, "not available from this source")
    if "{group}" in text and not version:
        text += " (MAVn_ in place of SRn_ from 4.7)"
    return text.replace("{group}", "MAVn" if version >= [4, 7] else "SRn")
