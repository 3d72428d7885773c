"""The project's exceptions. They live in the lowest package so that all three share one root."""


class RotorwatchError(Exception):
    """Something failed that is not the fault of the input. Commands print the message and exit 1."""


class InputError(RotorwatchError):
    """A file, flag or device is wrong. The message is one line: the file, the place and the cure. Commands exit 2."""
