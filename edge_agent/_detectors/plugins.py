"""Detectors from other packages. What they declare and what they return is checked, so a mistake goes no further."""

import inspect
import json
import math
import re
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields, is_dataclass
from typing import Any

from msgspec import ValidationError, convert

from edge_agent._detectors.core.detector import HANDLERS, Detector, DiagnosticTest
from edge_agent._detectors.core.findings import Alarm, BaselineValue, Clear, Finding, Passed, Symptom
from edge_agent._detectors.core.streams import STREAMS
from edge_agent._schema.codec import encode, plain
from edge_agent._schema.messages import SEVERITIES, Indicator
from firmware_bridge._intake import printable

_NAME = re.compile(r"[A-Za-z][\w-]{0,63}")
_MAX_NAME = 64
_MAX_BYTES = 16 << 10


def checked(detector: Any, others: Iterable[type[Detector]]) -> type[Detector]:
    """Raises TypeError or ValueError, saying what to change."""
    if not (isinstance(detector, type) and issubclass(detector, Detector)):
        raise TypeError("its entry point must name a subclass of edge_agent.Detector")
    if not isinstance(detector.alarms, Mapping):
        raise TypeError('`alarms` must be a dict of kinds and their streams, as in {"slow": ("rpm",)}')
    if inspect.isgeneratorfunction(detector.start_flight):
        raise TypeError("`start_flight` cannot yield findings; yield them from `tick`")
    if isinstance(detector.settings, type) or not is_dataclass(detector.settings):
        raise TypeError("`settings` must be an instance of a dataclass")
    if not all(isinstance(test, DiagnosticTest) and test.kind in detector.alarms for test in detector.tests):
        raise TypeError("`tests` must hold DiagnosticTests, for kinds that are in `alarms`")
    if not isinstance(detector.baselined, tuple | list) or not all(
        map(detector.alarms.__contains__, detector.baselined)
    ):
        raise TypeError("`baselined` must be a tuple of kinds that are in `alarms`")
    if not all(isinstance(names, tuple | list) for names in (detector.indicators, *detector.alarms.values())):
        raise TypeError('give indicators and streams as tuples, as in ("rpm",)')
    if unknown := [stream for streams in detector.alarms.values() for stream in streams if stream not in STREAMS]:
        raise ValueError(f"there is no stream {unknown[0]!r}; there are {', '.join(STREAMS)}")
    if unknown := [name for name in dir(detector) if name.startswith("on_") and name not in HANDLERS]:
        raise ValueError(f"{unknown[0]} would never be called; there are {', '.join(HANDLERS)}")
    taken = {name for other in others for name in _names(other)}
    for what, name in _names(detector):
        if not _NAME.fullmatch(name):
            raise ValueError(f"the {what} {name!r} needs a name of letters, digits and underscores")
        if (what, name) in taken:
            raise ValueError(f"the {what} {name!r} belongs to another detector")
    return detector


def vetted(finding: Any, detector: type[Detector]) -> Finding:
    """A copy that the pipeline can store and publish. Raises TypeError or ValueError, saying what to change."""
    if not isinstance(finding, Alarm | Clear | Passed | Indicator | Symptom | BaselineValue):
        raise TypeError(f"{type(finding).__name__} is not a finding")
    if isinstance(finding, Indicator | BaselineValue):
        if not (isinstance(finding.name, str) and 0 < len(finding.name) <= _MAX_NAME):
            raise ValueError(f"a name must be text of 1 to {_MAX_NAME} characters")
    elif finding.kind not in detector.alarms:
        raise ValueError(f"the kind {finding.kind!r} is not in `alarms`")
    if isinstance(finding, Symptom):
        return Symptom(finding.kind, {int(motor): float(size) for motor, size in finding.sizes.items()})
    if isinstance(finding, Alarm) and finding.severity not in SEVERITIES:
        raise ValueError(f"there is no severity {finding.severity!r}; there are {', '.join(SEVERITIES)}")
    if isinstance(finding, BaselineValue) and not math.isfinite(finding.value):
        raise ValueError("a baseline value is not finite")
    values = plain(finding.to_dict() if isinstance(finding, Indicator) else finding)
    if max(len(json.dumps(values)), len(encode({"": values}))) > _MAX_BYTES:
        raise ValueError(f"a finding is larger than {_MAX_BYTES} bytes")
    try:
        sound: Finding = convert(values, type(finding))
    except ValidationError as error:
        names: tuple[str, ...] = getattr(finding, "_fields", ())
        problem = re.sub(r"\$\[(\d)\]", lambda place: f"$.{names[int(place[1])]}", str(error))
        raise TypeError(problem.replace("$", type(finding).__name__)) from None
    return sound


def reason(error: BaseException) -> str:
    said = "it tried to end the program" if isinstance(error, SystemExit) else error
    return printable(f"{type(error).__name__}: {said}", 300)


@contextmanager
def quiet() -> Iterator[None]:
    """What a plug-in prints goes to standard error, where it cannot spoil `--json`."""
    stdout, sys.stdout = sys.stdout, sys.stderr
    try:
        yield
    finally:
        if stdout is not sys.stderr:  # Otherwise another thread came first, and will put it back.
            sys.stdout = stdout


def _names(detector: type[Detector]) -> list[tuple[str, str]]:
    declared: dict[str, Iterable[str]] = {
        "alarm": detector.alarms,
        "indicator": detector.indicators,
        "test": [test.name for test in detector.tests],
        "setting": [field.name for field in fields(detector.settings)],
    }
    return [(what, name) for what, names in declared.items() for name in names]
