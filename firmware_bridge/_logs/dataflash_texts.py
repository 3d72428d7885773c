"""Severities for DataFlash's MSG records, which have none, and words for its ERR records, which are two numbers."""

import re

from firmware_bridge._samples import Text

_CRITICAL, _WARNING, _NOTICE, _INFO = 2, 4, 5, 6

# The first match decides. Assumed from the wording; anything else is information.
_WORDING = (
    (re.compile(r"\b(cleared|resolved|recovered|restored)\b", re.IGNORECASE), _INFO),
    (re.compile(r"^(pre)?arm:", re.IGNORECASE), _NOTICE),  # A refusal to arm, which the pilot has already seen.
    (re.compile(r"^crash|thrust loss|parachute: released|is critical|internal error", re.IGNORECASE), _CRITICAL),
    (
        re.compile(
            r"failsafe|low battery|is low|variance|glitch|imbalance|vibration compensation on|unhealthy|breach",
            re.IGNORECASE,
        ),
        _WARNING,
    ),
)

# By ArduPilot's LogErrorSubsystem.
_SUBSYSTEMS = {
    2: ("Radio error", _WARNING),
    3: ("Compass error", _WARNING),
    5: ("Radio failsafe", _WARNING),
    6: ("Battery failsafe", _WARNING),
    7: ("GPS failsafe", _WARNING),
    8: ("Ground station failsafe", _WARNING),
    9: ("Fence failsafe", _WARNING),
    10: ("Flight mode refused", _NOTICE),
    11: ("GPS error", _WARNING),
    12: ("Crash check", _CRITICAL),
    13: ("Flip abandoned", _NOTICE),
    15: ("Parachute error", _WARNING),
    16: ("EKF variance", _WARNING),
    17: ("EKF failsafe", _WARNING),
    18: ("Barometer error", _WARNING),
    19: ("CPU overload", _WARNING),
    20: ("ADS-B failsafe", _WARNING),
    21: ("Terrain data missing", _NOTICE),
    22: ("Navigation error", _NOTICE),
    23: ("Terrain failsafe", _WARNING),
    24: ("EKF primary changed", _NOTICE),
    25: ("Potential thrust loss", _CRITICAL),
    26: ("Sensor failsafe", _WARNING),
    29: ("Vibration failsafe", _WARNING),
    30: ("Internal error", _CRITICAL),
    31: ("Dead-reckoning failsafe", _WARNING),
}
_CODE_IS_AN_INDEX = (10, 24)  # Of a mode or an estimator. Elsewhere, code 0 says that the error is over.


def message(t: float, text: str) -> Text:
    return Text(t, next((severity for wording, severity in _WORDING if wording.search(text)), _INFO), text)


def error(t: float, subsystem: int, code: int) -> Text:
    words, severity = _SUBSYSTEMS.get(subsystem, ("Error", _NOTICE))
    if code == 0 and subsystem not in _CODE_IS_AN_INDEX:
        words, severity = f"{words} cleared", _INFO
    return Text(t, severity, f"{words} (ERR {subsystem}-{code})")
