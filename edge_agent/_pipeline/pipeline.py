"""One input's samples in; health, events, flight summaries and history out."""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar

from edge_agent._config import Config
from edge_agent._detectors.alarms import Alarms, Finding, Severity
from edge_agent._detectors.check import Context, Indicator
from edge_agent._detectors.phase import Phase
from edge_agent._detectors.settings import table_settings
from edge_agent._detectors.streams import StreamCensus, blocked_checks
from edge_agent._detectors.suite import CHECKS
from edge_agent._detectors.trajectory import TrajectoryCheck, check_matching, check_wear
from edge_agent._detectors.values import ValueCheck
from edge_agent._diagnosis.causes import table_diagnoser
from edge_agent._diagnosis.onboard import explain
from edge_agent._pipeline.flights import FlightBook
from edge_agent._pipeline.health import assess
from edge_agent._pipeline.memory import Memory, flight_measurements
from edge_agent._pipeline.records import read_record
from edge_agent._pipeline.segments import time_limit_s
from edge_agent._pipeline.servicing import service
from edge_agent._pipeline.signals import SignalMeter
from edge_agent._prognostics.history import Entry, pack_entry, unpack_entry
from edge_agent._prognostics.signals import Levels, Segment
from edge_agent._prognostics.wear import WearState
from edge_agent._schema.codec import Message, plain
from firmware_bridge import _samples as samples
from firmware_bridge._errors import InputError

SILENCE_S = 3.0
"""With no sensor data for this long, health is unknown."""
_LOST_S = 10.0
_LONGEST_GAP_S = 60.0
"""A flight carries on across a shorter gap, at its last known stress."""
_SENSOR_DATA = {samples.Imu, samples.Vibration, samples.Escs, samples.Outputs, samples.Battery, samples.Attitude}
_Result = TypeVar("_Result")


class Output(NamedTuple):
    messages: list[Message]
    history: list[Entry]


class Pipeline:
    """`memory` is updated in place. Call `drain` for what has come out."""

    def __init__(self, wear: WearState, memory: Memory, config: Config, live: bool = False) -> None:
        self.wear = wear
        self.memory = memory
        self.t = 0.0
        self.phase = Phase()
        self.alarms = Alarms(memory.alarms, self._publish_event)
        self.live = live
        self._output = Output([], [])
        self._meter = SignalMeter(config.ratings, memory.hover)
        self._census = StreamCensus()
        self._book = FlightBook(memory)
        self._cutter = self._book.cutter
        self._stress: Levels = {}
        self._next_tick = -math.inf
        self._started = self._last_data = -math.inf
        self._unix_offset: float | None = None
        self._assessed: tuple[object, dict[str, Any]] = (None, {})
        self._context = Context(table_settings(wear.bank.table), self.alarms, self.phase, memory.baselines)
        self._context.pack_known = bool(wear.pack)
        self._values = ValueCheck(self._context)
        self._trajectory = TrajectoryCheck(self._context)
        self._diagnoser = table_diagnoser(wear.bank.table)
        self._checks = [check(self._context) for check in CHECKS]
        self._handlers: dict[type, list[Callable[[Any], None]]] = {}
        basics = (self._own_handlers(), self.phase.handlers(), self._meter.handlers(), self._census.handlers())
        for handlers in (*basics, *(check.handlers() for check in self._checks)):
            for kind, handler in handlers.items():
                self._handlers.setdefault(kind, []).append(handler)

    def feed(self, batch: Iterable[samples.Sample]) -> None:
        for sample in batch:
            t, kind = sample.t, type(sample)
            if t >= self._next_tick:
                self.advance(t)
            if t > self.t:
                self.t = t
            if kind in _SENSOR_DATA:
                self._last_data = self.t
            for handler in self._handlers.get(kind, ()):
                try:
                    handler(sample)
                except Exception as error:
                    self._survive(handler, error)

    def advance(self, t: float) -> None:
        """Let time pass, with or without samples."""
        if self._started == -math.inf:
            self._started, self._next_tick = t, math.floor(t) + 1.0
            # A source reports only changes, so it would never clear what an earlier run left open.
            self.alarms.clear_all(lambda alarm: alarm["component"] == "link", "A new input has begun.")
        for _ in range(int(_LONGEST_GAP_S + _LOST_S)):
            if self._next_tick > t:
                break
            self.t = self._next_tick
            self._next_tick += 1
            self._tick()
        self._next_tick = max(self._next_tick, math.floor(t) + 1.0)  # The rest of a long gap has nothing to say.
        self.t = max(self.t, t)

    def finish(self, reason: str) -> None:
        """The input is over."""
        self._end_flight(reason)
        self._send("health", self.health())

    def recover(self, segments: list[Segment]) -> None:
        """Close the flight that the last run left open, given the segments that it had stored."""
        if self.memory.flight:
            self._book.segments = segments
            if self.memory.open_segment and isinstance(segment := unpack_entry(self.memory.open_segment), Segment):
                self._add_segment(segment)
            self._summarise("power_lost")

    def add_flight(self, segments: list[Segment], indicators: list[Indicator]) -> None:
        """A whole flight that is known by its summary alone."""
        self._start_flight(sum(segment.seconds for segment in segments))
        for segment in segments:
            self._add_segment(segment)
        self._summarise("disarmed", indicators)

    def switch(self, wear: WearState) -> None:
        """To another table, whose ledger has been brought up to date."""
        self.wear, self._stress = wear, {}
        self._context.settings = table_settings(wear.bank.table)
        self._trajectory = TrajectoryCheck(self._context)
        self._diagnoser = table_diagnoser(wear.bank.table)
        self._enter([])

    def record(self, fields: dict[str, Any]) -> str:
        """Note maintenance, and say what was noted. Raises InputError."""
        record = read_record(fields, self.wear.bank)
        if self.phase.armed:
            raise InputError("record: the vehicle is armed; disarm it first")
        flown = abs(record.as_of - self.wear.flight_hours) > 1e-4
        if record.past is not None and (record.pack != self.wear.pack or flown):
            raise InputError(f"record: the history of pack {record.pack} is out of date; the ground sends it again")
        self.notice("service", record.part, "info", record.sentence(), record.evidence())
        service(record, self.memory, self.alarms, self.wear.pack)
        self._enter(record.entries())
        return record.sentence()

    def notice(self, kind: str, component: str, severity: Severity, message: str, evidence: dict[str, Any]) -> None:
        """An event that opens no alarm."""
        finding = Finding(kind, component, severity, message, evidence)
        self._publish_event({**finding._asdict(), "state": "raised", "notice": True})

    @property
    def has_messages(self) -> bool:
        return bool(self._output.messages)

    @property
    def undrained_history(self) -> list[Entry]:
        return self._output.history

    def drain(self) -> Output:
        output, self._output = self._output, Output([], [])
        return output

    def remember(self) -> Memory:
        """The memory, brought up to this moment."""
        self.memory.open_segment = pack_entry(self._cutter.peek()) if self._cutter.seconds else None
        return self.memory

    def health(self) -> dict[str, Any]:
        prognosis = self.wear.prognosis()
        key = (prognosis, self.memory.seq, self.memory.measured, self._has_data)
        if key != self._assessed[0]:
            alarms = self.alarms.open.values()
            assessed = assess(self.wear, prognosis, self.memory.measured, alarms, self._has_data)
            usual = self.memory.usual_flight_s / 3600
            self._assessed = (key, assessed | {"next_flight": plain({"hours": usual, "risk": self.wear.risk(usual)})})
        hours = round(self.wear.flight_hours + self._cutter.seconds / 3600, 7)
        live = {"armed": self.phase.armed, "checks_off": list(blocked_checks(self._census.present(self.t)))}
        return {**self._stamp(), "flight_hours": hours, **live, **self._assessed[1]}

    @property
    def _has_data(self) -> bool:
        return self.t - self._last_data <= SILENCE_S

    def _attempt(self, action: Callable[..., _Result], *arguments: Any) -> _Result | None:
        try:
            return action(*arguments)
        except Exception as error:
            self._survive(action, error)
            return None

    def _survive(self, action: Callable[..., Any], error: Exception) -> None:
        """On the vehicle, a bug in one check must not stop the others. In a replay it should be seen."""
        if not self.live:
            raise error
        name = action.__qualname__
        message = f"{name} failed, so one check may be blind in this flight. Please report this as a bug."
        self.alarms.raise_(Finding("check_failed", "agent", "info", message, {"error": repr(error)[:300]}, name))

    def _own_handlers(self) -> dict[type, Callable[[Any], None]]:
        return {
            samples.Vehicle: self._identify,
            samples.Status: self._status,
            samples.Clock: self.set_clock,
            samples.Reboot: self._reboot,
            samples.LinkState: self._link,
        }

    def _identify(self, vehicle: samples.Vehicle) -> None:
        self._context.vehicle = vehicle
        if vehicle.firmware and (firmware := f"{vehicle.autopilot} {vehicle.firmware}") != self.memory.firmware:
            if self.memory.firmware:
                self.memory.baselines.clear()
            self.memory.firmware = firmware
        self._meter.detected_cells = vehicle.battery_cells
        if vehicle.motor_count and vehicle.motor_count != self.memory.motor_count:
            self._cut()
            self.wear = self.wear.resized(vehicle.motor_count)
            self.memory.motor_count = vehicle.motor_count
            self._stress = {}

    def _status(self, status: samples.Status) -> None:
        if not status.armed:
            self._end_flight("disarmed")
        self.phase.update(status)
        if status.armed and not self.memory.flight:
            self._start_flight()
            self._context.upset = False
            self._context.symptoms.clear()
            self.alarms.clear_all(lambda alarm: alarm["kind"] == "check_failed", "The checks have started afresh.")
            for check in self._checks:
                check.start_flight()

    def set_clock(self, clock: samples.Clock) -> None:
        self._unix_offset = clock.unix_s - clock.t

    def _reboot(self, _: samples.Reboot) -> None:
        self._end_flight("reboot")

    def _link(self, link: samples.LinkState) -> None:
        if link.problem:
            self.alarms.raise_(Finding(link.kind, "link", "info", link.problem, {"source": link.source}, link.source))
        else:
            self.alarms.clear(link.kind, "link", f"{link.source} is working again.", link.source)

    def _tick(self) -> None:
        if self._has_data:
            self._context.signals = self._meter.read(self.t, self._context.flying)
            self._stress = self.wear.bank.stress(self._context.signals)
            self.memory.measured = list(self._stress)
            self._values.update(self.t, self.wear.bank.gauges, self._context.signals, self._stress)
            for check in self._checks:
                self._attempt(check.tick, self.t)
            self._count_flight_time(self.t)
            if self._cutter.is_due(self.wear.bank.gauges, time_limit_s(self.wear.prognosis().system.life_hours[0])):
                self._cut()
            if self._book.is_full:
                self._summarise("continues")
                self._start_flight()
        self._watch_silence()
        self._send("health", self.health())

    def _watch_silence(self) -> None:
        silent_s = self.t - max(self._last_data, self._started)
        if self._has_data:
            self.alarms.clear("no_data", "link", "Telemetry is arriving again.")
        elif silent_s > _LOST_S:
            message = f"No sensor data has arrived for {silent_s:.0f} s, so the vehicle's health is unknown."
            finding = Finding("no_data", "link", "info", message, {"silent_s": silent_s})
            self.alarms.raise_(finding._replace(severity="warning") if self.live and self.phase.airborne else finding)
            if self.t - max(self._last_data, self._book.counted_to) > _LONGEST_GAP_S:
                self._end_flight("link_lost")

    def _start_flight(self, seconds: float = 0.0) -> None:
        self._context.flight = self._book.open(self.t, self._stamp(), seconds)

    def _count_flight_time(self, until: float) -> None:
        self._book.count(until, self._context, self._stress, self._unix_offset)

    def _end_flight(self, reason: str) -> None:
        if self.memory.flight:
            self._count_flight_time(self.t if reason == "disarmed" else min(self.t, self._last_data))
            self._cut()
            indicators = [found for check in self._checks for found in self._attempt(check.end_flight) or ()]
            self._summarise(reason, indicators)
            self._meter.forget_pack()
        self.phase.update(samples.Status(self.t, armed=False))

    def _cut(self) -> None:
        if self._cutter.seconds:
            self._add_segment(self._cutter.cut())

    def _add_segment(self, segment: Segment) -> None:
        self._book.add_segment(segment)
        self._output.history.append(segment)
        self._trajectory.update(self.wear, segment.seconds, self.wear.fly(segment))
        check_wear(self.wear, self.alarms)

    def _summarise(self, ended: str, indicators: Iterable[Indicator] = ()) -> None:
        fields = {"ended": ended, "table": self.wear.bank.table.digest, **self._place(), "pack": self.wear.pack}
        if summary := self._book.close(fields, indicators):
            self._send("flight", summary)
            self._enter(flight_measurements(summary))

    def _enter(self, entries: list[Entry]) -> None:
        for entry in entries:
            self._output.history.append(entry)
            self.wear.apply(entry)
        self._context.pack_known = bool(self.wear.pack)
        check_matching(self.wear, self._context)
        check_wear(self.wear, self.alarms)

    def _stamp(self) -> dict[str, Any]:
        unix = None if self._unix_offset is None else round(self.t + self._unix_offset, 3)
        return {"time": unix, "t": round(self.t, 3)}

    def _place(self) -> dict[str, Any]:
        """Where in the vehicle's life this is. Clocks cannot be trusted to order things."""
        place = {"history": self.memory.history, "flight_hours": plain(self.wear.flight_hours)}
        return place if self.live else {**place, "replayed": True}

    def _publish_event(self, body: dict[str, Any]) -> dict[str, Any]:
        self.memory.seq += 1
        event = {
            "id": f"{self.memory.origin}-{self.memory.seq}",
            "seq": self.memory.seq,
            **self._stamp(),
            **plain(body),
        }
        if self._diagnoser and event["state"] == "raised" and event["kind"] != "check_failed":
            diagnosis = self._attempt(explain, event, self._diagnoser, self._context, self.wear)
            event |= {"diagnosis": plain(diagnosis)} if diagnosis else {}
        flight = self.memory.flight
        event |= {"flight": flight and flight["id"], **self._place()}
        self._book.add_event(event)
        self._send("event", event)
        return event

    def _send(self, topic: str, payload: dict[str, Any]) -> None:
        self._output.messages.append(Message(topic, payload))
