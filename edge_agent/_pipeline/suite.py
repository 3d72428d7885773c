"""Run the detectors, and act on what they find. No failure in one stops the others."""

from collections.abc import Callable
from typing import Any, TypeVar

from edge_agent._detectors.core.detector import HANDLERS, Detector
from edge_agent._detectors.core.findings import Alarm, BaselineValue, Clear, Finding, Findings, Passed, Symptom, Upset
from edge_agent._detectors.core.state import BASELINE_FLIGHTS, FlightState, update
from edge_agent._detectors.plugins import vetted
from edge_agent._detectors.registry import BUILT_IN, installed, table_settings
from edge_agent._pipeline.alarms import Alarms
from edge_agent._schema.messages import Indicator
from edge_agent._table.records import Table
from firmware_bridge._intake import printable

_UNMEASURED_FLIGHTS = 5
_MAX_INDICATORS = 512
_MAX_BASELINES = 64
_Kind = TypeVar("_Kind", bound=Detector)
Method = Callable[..., Findings | None]


class DetectorSuite:
    def __init__(
        self, flight: FlightState, alarms: Alarms, baselines: dict[str, dict[str, Any]], table: Table, live: bool
    ) -> None:
        """`baselines` is kept up to date in place."""
        self.symptoms: dict[str, dict[int, float]] = {}
        self.handlers: dict[type, list[Method]] = {}
        self._flight, self._alarms, self._baselines, self._live = flight, alarms, baselines, live
        self._indicators: dict[tuple[str, str], Indicator] = {}
        self._broken = dict(installed().broken)
        self._detectors: list[Detector] = []
        for kind, settings in table_settings(table).items():
            try:
                detector = kind.__new__(kind)
                detector.settings = settings  # Its constructor may already need them.
                detector.__init__(flight)  # type: ignore[misc]
            except (Exception, SystemExit) as error:
                if kind in BUILT_IN:
                    raise
                self._broken[kind.__name__] = printable(f"{type(error).__name__}: {error}", 300)
                continue
            self._detectors.append(detector)
            for name, sample_type in HANDLERS.items():
                if hasattr(detector, name):
                    self.handlers.setdefault(sample_type, []).append(self._method(detector, name))
        self._starts, self._ticks, self._ends = (
            [self._method(detector, name) for detector in self._detectors]
            for name in ("start_flight", "tick", "end_flight")
        )

    def get(self, kind: type[_Kind]) -> _Kind:
        return next(detector for detector in self._detectors if isinstance(detector, kind))

    def configure(self, table: Table) -> None:
        settings = table_settings(table)
        for detector in self._detectors:
            detector.settings = settings[type(detector)]

    def report_broken(self) -> None:
        self._alarms.clear_all(
            lambda alarm: alarm.kind == "plugin_failed" and alarm.subject not in self._broken,
            "The plug-in has been mended or removed.",
        )
        for name, reason in self._broken.items():
            message = f"The detector plug-in {name} cannot run, so its checks are off ({reason})."
            self._alarms.raise_(Alarm("plugin_failed", "agent", "info", message, {"error": reason}, name))

    def start_flight(self) -> None:
        update(self._flight, upset=False)
        self.symptoms.clear()
        self._indicators.clear()
        self._alarms.clear_all(lambda alarm: alarm.kind == "check_failed", "The checks have started afresh.")
        self._run(self._starts)

    def tick(self, t: float) -> None:
        self._run(self._ticks, t)

    def end_flight(self) -> list[Indicator]:
        self._run(self._ends)
        indicators, self._indicators = self._indicators, {}
        return list(indicators.values())

    def apply(self, findings: Findings) -> None:
        for finding in findings:
            self._apply(finding)

    def survive(self, method: Callable[..., Any], error: BaseException) -> None:
        """On the vehicle, a bug in one check must not stop the others. In a replay, one of our own should be seen."""
        if not self._live and not hasattr(method, "__wrapped__"):
            raise error
        name = method.__qualname__
        message = f"{name} failed, so one check may be blind in this flight. Please report this as a bug."
        evidence = {"error": printable(repr(error), 300)}
        self._alarms.raise_(Alarm("check_failed", "agent", "info", message, evidence, name))

    def _method(self, detector: Detector, name: str) -> Method:
        method: Method = getattr(detector, name)
        return method if type(detector) in BUILT_IN else vetted(detector, name)

    def _run(self, methods: list[Method], *arguments: Any) -> None:
        for method in methods:
            try:
                self.apply(method(*arguments) or ())
            except Exception as error:
                self.survive(method, error)

    def _apply(self, finding: Finding) -> None:
        if isinstance(finding, Symptom):
            self.symptoms[finding.kind] = dict(finding.sizes)
        elif isinstance(finding, Clear):
            self._alarms.clear(*finding)
        elif isinstance(finding, Passed):
            self._pass(finding)
        elif isinstance(finding, Alarm):
            self._baselines.get(finding.component, {}).pop(f"unchecked/{finding.subject}", None)
            self._alarms.raise_(finding)
        elif isinstance(finding, BaselineValue):
            self._learn(finding)
        elif isinstance(finding, Upset):
            update(self._flight, upset=finding.upset)
        elif len(self._indicators) < _MAX_INDICATORS:
            self._indicators[finding.component, finding.name] = finding

    def _learn(self, found: BaselineValue) -> None:
        baselines = self._baselines.setdefault(found.component, {})
        if found.name not in baselines and len(baselines) >= _MAX_BASELINES:
            raise ValueError(f"{found.component} has {_MAX_BASELINES} baselines already")
        if len(values := baselines.setdefault(found.name, [])) < BASELINE_FLIGHTS:
            values.append(float(found.value))

    def _pass(self, passed: Passed) -> None:
        kind, component, message, subject, measured = passed
        alarm = self._alarms.get(kind, component, subject)
        if alarm is None or alarm.flight == self._flight.id:
            return
        notes, key = self._baselines.setdefault(component, {}), f"unchecked/{subject}"
        flights = notes.pop(key, 0) + 1
        if measured:
            self._alarms.clear(kind, component, message, subject)
        elif flights >= _UNMEASURED_FLIGHTS:
            message = f"Closed because it could not be measured in {flights} flights; it may still hold."
            self._alarms.clear(kind, component, message, subject)
        else:
            notes[key] = flights
