"""Turn alarms into events, and hold every message until it is taken."""

from collections.abc import Callable

from edge_agent._detectors.core.findings import Alarm
from edge_agent._pipeline.clock import SampleClock
from edge_agent._pipeline.flights import FlightRecorder
from edge_agent._pipeline.memory import Memory
from edge_agent._schema.codec import plain
from edge_agent._schema.messages import Diagnosis, Event, Report


class Publisher:
    def __init__(
        self, memory: Memory, clock: SampleClock, flights: FlightRecorder, explain: Callable[[Event], Diagnosis | None]
    ) -> None:
        self.messages: list[Report] = []
        self._memory, self._clock, self._flights, self._explain = memory, clock, flights, explain

    def event(self, alarm: Alarm, clears: str | None = None, notice: bool = False) -> Event:
        """`clears` is the id of the event that raised it. A notice opens no alarm."""
        memory, t = self._memory, self._clock.t
        memory.seq += 1
        event = Event(
            id=f"{memory.origin}-{memory.seq}",
            seq=memory.seq,
            time=self._clock.unix(t),
            t=round(t, 3),
            **plain(alarm._asdict()),
            state="cleared" if clears else "raised",
            clears=clears,
            notice=notice,
            flight=memory.flight["id"] if memory.flight else None,
            **self._flights.place(),
        )
        if not clears:
            event.diagnosis = self._explain(event)
            self._flights.add_alarm(event)
        self.messages.append(event)
        return event

    def take(self) -> list[Report]:
        messages, self.messages = self.messages, []
        return messages
