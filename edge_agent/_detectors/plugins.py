"""Detectors from other packages. What they declare and what they return is checked, so a mistake goes no further."""

import functools
import json
import math
import re
from collections.abc import Callable, Iterable
from dataclasses import fields, is_dataclass
from typing import Any

from msgspec import convert

from edge_agent._detectors.core.detector import HANDLERS, Detector, DiagnosticTest
from edge_agent._detectors.core.findings import Alarm, BaselineValue, Clear, Finding, Findings, Passed, Symptom
from edge_agent._detectors.core.streams import STREAMS
from edge_agent._schema.codec import encode, plain
from edge_agent._schema.messages import Indicator

_NAME = re.compile(r"[A-Za-z][\w-]{0,63}")
_COMPONENT = re.compile(r"[a-z_]{1,32}(\.\d\d?)?")
_MAX_FINDINGS = 256
_MAX_BYTES = 16 << 10


def checked(detector: Any, others: Iterable[type[Detector]]) -> type[Detector]:
    """Raises TypeError or ValueError, saying what to change."""
    if not (isinstance(detector, type) and issubclass(detector, Detector)):
        raise TypeError("its entry point must name a subclass of edge_agent.Detector")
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


def vetted(detector: Detector, name: str) -> Callable[..., Findings]:
    """That method, raising an exception in place of any finding that the pipeline could not store or publish."""
    method = getattr(detector, name)

    @functools.wraps(method)
    def call(*arguments: Any) -> Findings:
        try:
            found = method(*arguments) or ()
            for count, finding in enumerate([found] if isinstance(found, Finding) else found):
                if count == _MAX_FINDINGS:
                    raise ValueError(f"more than {_MAX_FINDINGS} findings at once")
                yield _vetted(finding, detector)
        except SystemExit as error:
            raise RuntimeError("it tried to end the program") from error

    call.__qualname__ = f"{type(detector).__name__}.{name}"
    return call


def _vetted(finding: Any, detector: Detector) -> Finding:
    if not isinstance(finding, Alarm | Clear | Passed | Indicator | Symptom | BaselineValue):
        raise TypeError(f"{type(finding).__name__} is not a finding")
    if not isinstance(finding, Indicator | BaselineValue) and finding.kind not in detector.alarms:
        raise ValueError(f"the kind {finding.kind!r} is not in `alarms`")
    if isinstance(finding, Symptom):
        return Symptom(finding.kind, {int(motor): float(size) for motor, size in finding.sizes.items()})
    if not _COMPONENT.fullmatch(finding.component):
        raise ValueError(f"{finding.component!r} is not the name of a component")
    if isinstance(finding, BaselineValue) and not math.isfinite(finding.value):
        raise ValueError("a baseline value is not finite")
    values = plain(finding.to_dict() if isinstance(finding, Indicator) else finding)
    if max(len(json.dumps(values)), len(encode({"": values}))) > _MAX_BYTES:
        raise ValueError(f"a finding is larger than {_MAX_BYTES} bytes")
    sound: Finding = convert(values, type(finding))
    return sound


def _names(detector: type[Detector]) -> list[tuple[str, str]]:
    declared: dict[str, Iterable[str]] = {
        "alarm": detector.alarms,
        "indicator": detector.indicators,
        "test": [test.name for test in detector.tests],
        "setting": [field.name for field in fields(detector.settings)],
    }
    return [(what, name) for what, names in declared.items() for name in names]
