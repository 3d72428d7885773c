"""Healthy flights, on which every warning is a false one."""

import random
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Literal

from scipy.stats import chi2

from benchmarks.detection.logs import Log, by_vehicle, labelled, samples
from benchmarks.detection.scoring import Aircraft, Line, Run, fly, listed, quiet
from edge_agent import Event
from firmware_bridge import Escs
from precompute_server._simulation.scenario import Airframe, Flight, Telemetry
from precompute_server._simulation.tlog import write_tlog

SHUFFLES = 8
# Motors and ESC telemetry; then seconds and roughness. The second flight lasts until the pack is empty.
SIMULATED_VEHICLES: tuple[tuple[int, Literal["full", "rpm", "none"]], ...] = (
    (4, "full"),
    (4, "none"),
    (6, "rpm"),
    (8, "full"),
)
SIMULATED_FLIGHTS = ((90, 0.3), (3600, 1.0), (120, 2.0))
Alarms = dict[tuple[str, str, str], Event]
"""By log, component and kind, so that one that comes both fresh and in order counts once."""


def healthy(flights: Path) -> Iterator[Line]:
    real = labelled(flights, "real", "field")
    fresh = {log.name: fly(samples(log.path)) for log in real if log.healthy}
    found = _alarms(list(fresh.items()))
    for logs in by_vehicle(real).values():
        found |= _in_order(logs)
    for case, held_out in (("design airframes", {False}), ("held-out airframes", {True}), ("all", {False, True})):
        logs = [log for log in real if log.healthy and log.held_out in held_out]
        hours = sum(fresh[log.name].air_s for log in logs if not log.is_repeat) / 3600
        ours = {key: event for key, event in found.items() if key[0] in {log.name for log in logs}}
        size = f"{len(logs)} logs of {len({log.airframe for log in logs})} airframes"
        yield Line(f"Real, fresh and in order: {case}", f"{size}: {_rate(len(ours), hours)}{_named(ours)}", None)

    sitl = [log for log in labelled(flights, "sitl", "sitl-hard") if log.healthy]
    runs = [(log.name, fly(samples(log.path))) for log in sitl]
    runs += [(log.name, fly(s for s in samples(log.path) if type(s) is not Escs)) for log in sitl]
    simulated = _alarms(runs)
    for folder in ("sitl", "sitl-hard"):
        simulated |= _in_order([log for log in labelled(flights, folder) if log.healthy and "quad" in log.name])
    hours = sum(run.air_s for _, run in runs[: len(sitl)]) / 3600
    result = f"{len(simulated)} warnings in {hours:.2f} h{_named(simulated)}"
    yield Line("SITL, fresh and in order, and without ESC messages", result, None)

    shuffled: Alarms = {}
    for vehicle in ("quiver", "crazypad"):
        logs = [log for log in by_vehicle(real)[vehicle] if log.healthy]
        for seed in range(SHUFFLES):
            shuffled |= _in_order(random.Random(seed).sample(logs, len(logs)))
    yield Line(
        f"Quiver and CrazyPAD, in {SHUFFLES} shuffled orders each", f"{len(shuffled)} warnings{_named(shuffled)}", None
    )

    every = found | simulated | shuffled
    critical = sum(event.severity == "critical" for event in every.values())
    result = f"{critical} critical alarms (target 0) and {len(every) - critical} warnings (target 1)"
    yield Line("All of these", result, not critical and len(every) <= 1)


def simulator(_: Path) -> Iterator[Line]:
    """Our own simulator. Each vehicle keeps its state from flight to flight."""
    runs = []
    with tempfile.TemporaryDirectory() as folder:
        for seed, (motors, escs) in enumerate(SIMULATED_VEHICLES, 100):
            aircraft = Aircraft()
            for number, (seconds, roughness) in enumerate(SIMULATED_FLIGHTS):
                flight = Flight(10 * seed + number, seconds, roughness=roughness)
                log = write_tlog(Path(folder, f"{seed}-{number}.tlog"), Airframe(seed, motors), flight, Telemetry(escs))
                runs.append(aircraft.fly(samples(log)))
    yield quiet("Our simulator, healthy, also to an empty pack", runs, None)


def _in_order(logs: list[Log]) -> Alarms:
    """A faulty flight among them is flown too, but its alarms are not false."""
    aircraft = Aircraft()
    runs = [(log, aircraft.fly(samples(log.path))) for log in logs]
    return _alarms([(log.name, run) for log, run in runs if log.healthy])


def _alarms(runs: list[tuple[str, Run]]) -> Alarms:
    return {(name, event.component, event.kind): event for name, run in runs for event in run.warnings}


def _named(alarms: Alarms) -> str:
    return "".join(f"; {name}: {listed([event])}" for (name, _, _), event in alarms.items())


def _rate(count: int, hours: float) -> str:
    """With the exact 95 % interval of a Poisson count."""
    low, high = chi2.ppf(0.025, 2 * count) / 2 if count else 0.0, chi2.ppf(0.975, 2 * count + 2) / 2
    interval = f"95 % interval {low / hours:.2f} to {high / hours:.1f}"
    return f"{count} warnings in {hours:.2f} h in the air, or {count / hours:.2f} an hour ({interval})"
