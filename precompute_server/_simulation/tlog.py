"""A simulated flight as a telemetry log."""

from collections.abc import Iterator
from pathlib import Path

from precompute_server._simulation.autopilot import Autopilot
from precompute_server._simulation.scenario import FULL_TELEMETRY, Airframe, Flight, Telemetry


def frames(airframe: Airframe, flight: Flight, telemetry: Telemetry = FULL_TELEMETRY) -> Iterator[tuple[float, bytes]]:
    """Each frame of the flight, with its time in seconds."""
    autopilot = Autopilot(airframe, flight, telemetry)
    autopilot.introduce()
    while not autopilot.vehicle.finished:
        for frame in autopilot.step():
            yield autopilot.vehicle.t, frame


def write_tlog(path: Path, airframe: Airframe, flight: Flight, telemetry: Telemetry = FULL_TELEMETRY) -> Path:
    with path.open("wb") as log:
        for t, frame in frames(airframe, flight, telemetry):
            log.write(round(flight.unix_s(t) * 1e6).to_bytes(8, "big") + frame)
    return path
