"""Where each firmware's mixer puts its motors, and which way they turn. Frames go by ArduPilot's names."""

import math
from collections.abc import Mapping

from firmware_bridge._samples import Autopilot, Rotor

Layout = tuple[Rotor | None, ...]

MOTORS_BY_MAV_TYPE: dict[float, int] = {2: 4, 13: 6, 14: 8, 15: 3, 29: 12, 35: 10}

# Anticlockwise and clockwise. The V frames' front rotors get less of the yaw demand.
_SPINS = {"A": 1.0, "C": -1.0, "a": 0.7981, "c": -0.7981, "0": 0.0}


def _placed(spins: str, *places: tuple[float, float]) -> Layout:
    """Each place is forward, then right."""
    return tuple(Rotor(float(x), float(y), _SPINS[spin]) for spin, (x, y) in zip(spins, places, strict=True))


def _ring(spins: str, *bearings_deg: float) -> Layout:
    """Bearings are clockwise from the nose."""
    bearings = map(math.radians, bearings_deg)
    return _placed(spins, *((round(math.cos(angle), 4), round(math.sin(angle), 4)) for angle in bearings))


_X = (45, -135, -45, 135)
_BETAFLIGHT_X = (135, 45, -135, -45)
_X8 = (45, -45, -135, 135, -45, 45, 135, -135)
_RIGHT, _LEFT, _TAIL = (0.5, 1), (0.5, -1), (-1, 0)
_TRI = _placed("000", _RIGHT, _LEFT, _TAIL)

# By class, then type. A class's type "" stands for all those that it does not list.
# fmt: off
_FRAMES: dict[str, dict[str, Layout]] = {
    "TRI": {"": (*_TRI[:2], None, _TRI[2])},
    "QUAD": {
        "PLUS": _ring("AACC", 90, -90, 0, 180),
        "PLUSREV": _ring("CCAA", 90, -90, 0, 180),
        "X": _ring("AACC", *_X),
        "V": _ring("aAcC", *_X),
        "H": _ring("CCAA", *_X),
        "BF_X": _ring("CAAC", *_BETAFLIGHT_X),
        "X_REV": _ring("ACCA", *_BETAFLIGHT_X),
        "DJI_X": _ring("ACAC", 45, -45, -135, 135),
        "CW_X": _ring("ACAC", 45, 135, -135, -45),
        "VTAIL": _placed("0C0A", (0.5, 0.866), (-0.94, 0), (0.5, -0.866), (-0.94, 0)),
        "ATAIL": _placed("0A0C", (0.5, 0.866), (-0.94, 0), (0.5, -0.866), (-0.94, 0)),
        "Y4": _placed("ACAC", (1, 1), _TAIL, _TAIL, (1, -1)),
    },
    "HEXA": {
        "PLUS": _ring("CACAAC", 0, 180, -120, 60, -60, 120),
        "X": _ring("CACAAC", 90, -90, -30, 150, 30, -150),
        "H": _placed("CACAAC", (0, 1), (0, -1), (1, -1), (-1, 1), (1, 1), (-1, -1)),
        "DJI_X": _ring("AC" * 3, *range(30, -330, -60)),
        "CW_X": _ring("AC" * 3, *range(30, 390, 60)),
    },
    "Y6": {
        "": _placed("ACACCA", _RIGHT, _LEFT, _LEFT, _TAIL, _RIGHT, _TAIL),
        "Y6B": _placed("CA" * 3, _RIGHT, _RIGHT, _TAIL, _TAIL, _LEFT, _LEFT),
        "Y6F": _placed("AAACCC", *(_TAIL, _RIGHT, _LEFT) * 2),
    },
    "OCTA": {
        "PLUS": _ring("CCAAAACC", 0, 180, 45, 135, -45, -135, -90, 90),
        "X": _ring("CCAAAACC", 22.5, -157.5, 67.5, 157.5, -22.5, -112.5, -67.5, 112.5),
        "V": _placed("CCAAAACC", (0.34, -0.83), (-0.32, 0.67), (-0.32, -0.67), (-1, 0.5),
                     (1, -1), (0.34, 0.83), (1, 1), (-1, -0.5)),
        "H": _placed("CCAAAACC", (1, 1), (-1, -1), (0.333, 1), (-1, 1),
                     (1, -1), (-0.333, -1), (0.333, -1), (-0.333, 1)),
        "I": _placed("CCAAAACC", (-1, -0.333), (1, 0.333), (-1, -1), (1, -0.333),
                     (-1, 0.333), (1, 1), (-1, 1), (1, -1)),
        "DJI_X": _ring("AC" * 4, *(22.5 - 45 * n for n in range(8))),
        "CW_X": _ring("AC" * 4, *(22.5 + 45 * n for n in range(8))),
    },
    "OCTAQUAD": {
        "PLUS": _ring("AC" * 4, 0, -90, 180, 90, -90, 0, 90, 180),
        "X": _ring("AC" * 4, *_X8),
        "V": _ring("acAC" * 2, *_X8),
        "H": _ring("CA" * 4, *_X8),
        "CW_X": _ring("ACCA" * 2, 45, 45, 135, 135, -135, -135, -45, -45),
        "BF_X": _ring("CAACACCA", *_BETAFLIGHT_X * 2),
        "X_REV": _ring("ACCACAAC", *_BETAFLIGHT_X * 2),
    },
    "DECA": {
        "PLUS": _ring("AC" * 5, *range(0, 360, 36)),
        **dict.fromkeys(("X", "CW_X"), _ring("AC" * 5, *range(18, 360, 36))),
    },
    "DODECAHEXA": {
        "PLUS": _ring("ACCA" * 3, *(60 * (n // 2) for n in range(12))),
        "X": _ring("ACCA" * 3, *(30 + 60 * (n // 2) for n in range(12))),
    },
}
# ArduPilot's FRAME_CLASS, and its FRAME_TYPE or the older FRAME.
_CLASSES: dict[float, str] = {1: "QUAD", 2: "HEXA", 3: "OCTA", 4: "OCTAQUAD", 5: "Y6", 7: "TRI", 12: "DODECAHEXA",
                              14: "DECA"}
_TYPES: dict[float, str] = {0: "PLUS", 1: "X", 2: "V", 3: "H", 4: "VTAIL", 5: "ATAIL", 6: "PLUSREV", 10: "Y6B",
                            11: "Y6F", 12: "BF_X", 13: "DJI_X", 14: "CW_X", 15: "I", 18: "X_REV", 19: "Y4"}
# fmt: on
_CLASS_BY_COUNT = {3: "TRI", 4: "QUAD", 10: "DECA", 12: "DODECAHEXA"}  # Six or eight may be flat or coaxial.

# PX4 before control allocation, by SYS_AUTOSTART or else by its thousands. Its quads are X unless listed.
_PX4_AIRFRAMES: dict[float, Layout] = {
    **dict.fromkeys((4040, 4041), _FRAMES["QUAD"]["H"]),
    5000: _FRAMES["QUAD"]["PLUS"],
    6000: _FRAMES["HEXA"]["X"],
    7000: _FRAMES["HEXA"]["PLUS"],
    8000: _FRAMES["OCTA"]["X"],
    9000: _FRAMES["OCTA"]["PLUS"],
    11000: _FRAMES["Y6"]["Y6B"],
    12000: _FRAMES["OCTAQUAD"]["X"],
}


def class_motor_count(parameters: Mapping[str, float], name: str) -> int | None:
    """By ArduPilot's FRAME_CLASS, or else by its own `name` for the frame, such as "QUAD/X"."""
    types = _FRAMES.get(_ardupilot_class(parameters, name))
    return _count(next(iter(types.values()))) if types else None


def layout(autopilot: Autopilot, parameters: Mapping[str, float], name: str, count: int) -> Layout:
    """Empty unless a layout of `count` motors is known. Where only the count is, it is the usual X."""
    found: Layout = ()
    if autopilot == "ardupilot":
        found = _ardupilot(parameters, name, count)
    elif autopilot == "px4":
        found = _px4_allocated(parameters, count) or _px4_mixed(parameters, count)
    elif autopilot in ("betaflight", "inav"):
        found = _FRAMES["QUAD"]["BF_X"]
    return found if _count(found) == count else ()


def px4_rotor_parameters(count: int) -> list[str]:
    return [f"CA_ROTOR{rotor}_{what}" for rotor in range(count) for what in ("PX", "PY", "KM")]


def _count(rotors: Layout) -> int:
    return len(rotors) - rotors.count(None)


def _ardupilot_class(parameters: Mapping[str, float], name: str) -> str:
    """Empty if it is not stated."""
    if number := parameters.get("FRAME_CLASS"):
        return _CLASSES.get(number, "OTHER")
    # The older FRAME has a value that only a Y6 uses.
    return name.partition("/")[0].replace("_", "") or ("Y6" if _TYPES.get(parameters.get("FRAME", 0)) == "Y6B" else "")


def _ardupilot(parameters: Mapping[str, float], name: str, count: int) -> Layout:
    number = parameters.get("FRAME_TYPE", parameters.get("FRAME"))
    kind = _TYPES.get(number, "") if number is not None else (*name.split("/"), "X")[1]
    types = _FRAMES.get(_ardupilot_class(parameters, name) or _CLASS_BY_COUNT.get(count, ""), {})
    return types.get(kind) or types.get("", ())


def _px4_allocated(parameters: Mapping[str, float], count: int) -> Layout:
    values = [parameters[name] for name in px4_rotor_parameters(count) if name in parameters]
    if len(values) < 3 * count or not any(values[0::3]) or not any(values[1::3]):
        return ()
    # KM is positive for an anticlockwise rotor. Three rotors cannot balance their drag, so a servo steers.
    spins = (math.copysign(1, moment) if moment and count > 3 else 0.0 for moment in values[2::3])
    return tuple(map(Rotor, values[0::3], values[1::3], spins))


def _px4_mixed(parameters: Mapping[str, float], count: int) -> Layout:
    airframe = parameters.get("SYS_AUTOSTART", 0)
    if listed := _PX4_AIRFRAMES.get(airframe) or _PX4_AIRFRAMES.get(airframe // 1000 * 1000):
        return listed
    return _TRI if count == 3 else _FRAMES["QUAD"]["BF_X" if parameters.get("MOT_ORDERING") else "X"]
