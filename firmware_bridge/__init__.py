"""Bytes and log files in, typed samples in physical units out.

Only the names in `__all__` are public. Every module that starts with an underscore is internal and may change.
"""

from firmware_bridge._errors import InputError, RotorwatchError

__all__ = ["InputError", "RotorwatchError"]
