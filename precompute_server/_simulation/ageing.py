"""Age a fleet flight by flight, with a known truth that may differ from the table's.

The truth is the table's median trajectory, worked out here in closed form. Each part draws its own speed and threshold,
and each vehicle a speed that all its parts share.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from edge_agent._prognostics.history import BATTERY, Entry, Measurement, Service
from edge_agent._prognostics.signals import Gauge, Level, Levels, Segment, for_motor, is_per_motor, split_signal
from edge_agent._table.records import Mechanism, Table
from precompute_server._fleet.history import History, LogbookRecord

_RATINGS = {"vibration_limit": 30.0, "pack_full_v": 16.8, "pack_rated_a": 60.0, "esc_rated_a": 20.0, "max_rpm": 9000.0}
_TYPICAL_READING = {"resistance_ohm": 0.02, "vibration": 9.0}
_WEATHER_MEMORY = 0.85
_CLIMATE_SHARE = 0.7  # Of a factor's variance, the share that lies between vehicles; the rest is between segments.
_SETUP_STEP = 0.3  # The standard deviation of the log of what a change of set-up does to an indicator.
_FIRST_FLIGHT_S = 1.7e9


class Hidden(NamedTuple):
    """Ageing is `exp(slope * (factor - its median))` times as fast as the table knows."""

    factor: str
    slope: float


@dataclass(frozen=True)
class Truth:
    rate: float = 1.0
    """How many times as fast as the table says parts age: 2 halves every life."""
    offset: float = 0.0
    """What inspections read too high."""
    hidden: Hidden | None = None
    scatter: float | None = None
    """Standard deviation of log life; None for the table's."""
    only: tuple[str, ...] = ()
    """The mechanisms that all this applies to, as in "rotor.fatigue". Empty for all."""
    vehicle_scatter: float = 0.0
    """Standard deviation from vehicle to vehicle of a log speed that all its parts share, spares and packs too."""


@dataclass(frozen=True)
class Habits:
    flight_hours: float = 5.0
    segments: int = 2
    motors: int = 4
    inspect: tuple[str, ...] = ()
    """The mechanisms that are inspected, as in "frame.fatigue"."""
    inspect_every: int = 20
    inspection_sd: float = 0.02
    missing: float = 0.0
    """The chance that a signal or an indicator is not reported."""
    pack_ids: bool = True
    indicators: bool = True
    setup_changes: float = 0.0
    """The chance before each flight of an unrecorded change, such as a payload, that moves every indicator's zero."""
    usual: Levels | None = None
    """The signals and ratings of every flight. None draws them from the table's expected ranges."""


class Sortie(NamedTuple):
    """Services before a flight, the flight, and records after it. A failure ends the flight."""

    before: list[Entry]
    flight: list[Entry]
    """Segments, then indicators."""
    after: list[Entry]
    """Inspections, failures, replacements and the change of a failed pack."""
    pack: str | None
    remaining_hours: dict[str, float]
    """Each part's true life once `after` is done, at this vehicle's usual stress."""

    def entries(self) -> list[Entry]:
        return [*self.before, *self.flight, *self.after]


@dataclass
class _Wear:
    """One mechanism of one part."""

    mechanism: Mechanism
    motor: int | None
    affected: bool
    speed: float
    start: float
    limit: float
    zero: float
    weather: float
    exposure: float = 0.0
    exponent: float = field(init=False)

    def __post_init__(self) -> None:
        self.exponent = float(np.median(self.mechanism.exponent))

    def condition(self) -> float:
        sign = 1 if self.mechanism.rising else -1
        if self.mechanism.form == "exponential":
            return self.start * math.exp(sign * self.exposure)
        damage = self.exposure**self.exponent if self.mechanism.form == "power" else math.log1p(self.exposure)
        return self.start * (1 + sign * damage)


class AgeingVehicle:
    """Call `fly` once for each flight."""

    def __init__(self, table: Table, name: str, truth: Truth, habits: Habits, seed: int | list[int] = 0) -> None:
        self.name, self._table, self._truth, self._habits = name, table, truth, habits
        self._random = np.random.default_rng(seed)
        # From a stream of its own, so that fleets of one seed differ in nothing else.
        self._speed = truth.rate * math.exp(truth.vehicle_scatter * self._random.spawn(1)[0].normal())
        self._factors = {factor.name: factor for factor in table.factors}
        self._medians = {factor.name: float(np.median(factor.draws)) for factor in table.factors}
        self._gauges = [
            Gauge(factor, motor)
            for factor in table.factors
            if factor.signals
            for motor in (range(1, habits.motors + 1) if is_per_motor(factor) else [None])
        ]
        self._climate = {name: self._random.normal() * math.sqrt(_CLIMATE_SHARE) for name in self._factors}
        self._laws = {
            id(m): (float(np.median(m.log_rate)), [(t, np.median(t.scale), np.median(t.onset)) for t in m.terms])
            for m in table.mechanisms
        }
        self._parts = {
            for_motor(component.name, motor): self._new_part(component.name, motor)
            for component in table.components
            for motor in (range(1, habits.motors + 1) if component.per_motor else [None])
        }
        self._usual = self._rates(self._stress(0.0))
        self._flights = self._packs = 0
        self._pack: str | None = None

    def remaining_hours(self) -> dict[str, float]:
        return {part: self._hours_left(part, self._usual) for part in self._parts}

    def fly(self) -> Sortie:
        before = self._fit_pack() if self._flights == 0 and BATTERY in self._parts else []
        self._flights += 1
        if self._habits.setup_changes and self._random.random() < self._habits.setup_changes:
            for wear in (wear for part in self._parts.values() for wear in part):
                wear.zero *= math.exp(_SETUP_STEP * self._random.normal())
        pack, flight, broken = self._pack, list[Entry](), list[str]()
        for _ in range(self._habits.segments):
            stress = self._stress(math.sqrt(1 - _CLIMATE_SHARE))
            rates = self._rates(stress)
            left = {part: self._hours_left(part, rates) for part in self._parts}
            hours = min(self._habits.flight_hours / self._habits.segments, *left.values())
            for wear in (wear for part in self._parts.values() for wear in part):
                wear.exposure += rates[id(wear.mechanism)] * wear.speed * hours
            flight.append(Segment(hours * 3600, self._signals(stress)))
            if broken := [part for part in left if left[part] <= hours]:
                break
        flight += self._indicators() if self._habits.indicators else []
        after = self._inspections() if self._flights % self._habits.inspect_every == 0 else []
        for part in broken:
            after += [Service("failed", part), *self.renew(part)]
        return Sortie(before, flight, after, pack, self.remaining_hours())

    def renew(self, part: str) -> list[Entry]:
        """Fit a new part, and give the records of it."""
        old = self._parts[part][0]
        self._parts[part] = self._new_part(old.mechanism.component, old.motor)
        return (self._fit_pack() if part == BATTERY else []) or [Service("replaced", part)]

    def _fit_pack(self) -> list[Entry]:
        if not self._habits.pack_ids:
            return []
        self._packs += 1
        self._pack = f"{self.name}-pack-{self._packs}"
        return [Service("pack", BATTERY, pack=self._pack)]

    def _new_part(self, component: str, motor: int | None) -> list[_Wear]:
        return [self._new_wear(m, motor) for m in self._table.mechanisms if m.component == component]

    def _new_wear(self, mechanism: Mechanism, motor: int | None) -> _Wear:
        truth, random = self._truth, self._random
        affected = not truth.only or f"{mechanism.component}.{mechanism.name}" in truth.only
        scatter = truth.scatter if affected and truth.scatter is not None else float(mechanism.scatter.std())
        speed = (self._speed if affected else 1.0) * math.exp(scatter * random.normal())
        start, level = float(random.choice(mechanism.start)), float(random.choice(mechanism.failed.draws))
        sign, ratio = (1 if mechanism.rising else -1), max(level / start, 1e-9)
        damage = max(sign * (math.log(ratio) if mechanism.form == "exponential" else ratio - 1), 1e-9)
        if mechanism.form == "power":
            damage **= 1 / float(np.median(mechanism.exponent))
        limit = math.expm1(damage) if mechanism.form == "logarithmic" else damage
        zero = _TYPICAL_READING.get(mechanism.indicator, 1.0) * math.exp(0.1 * random.normal())
        return _Wear(mechanism, motor, affected, speed, start, limit, zero, mechanism.indicator_drift * random.normal())

    def _stress(self, unrest: float) -> dict[str, float]:
        """A factor that no signal measures stays at its median."""
        stress = dict(self._medians)
        if usual := self._habits.usual:
            for name in stress:
                if read := [level.mean for g in self._gauges if g.factor.name == name and (level := g.read(usual))]:
                    stress[name] = float(np.mean(read))
            return stress
        for name, factor in self._factors.items():
            if factor.signals:
                step = float(factor.draws.std()) * (self._climate[name] + unrest * self._random.normal())
                stress[name] = min(max(stress[name] + step, factor.draws.min()), factor.draws.max())
        return stress

    def _rates(self, stress: Mapping[str, float]) -> dict[int, float]:
        """Exposure per hour, by the identity of each mechanism."""
        rates = {}
        for wear in {id(wear.mechanism): wear for part in self._parts.values() for wear in part}.values():
            log_rate, terms = self._laws[id(wear.mechanism)]
            for term, scale, onset in terms:
                at = stress[term.factor] - float(onset)
                if term.curve.log_axis:
                    at = math.log(max(at, 1e-300))
                log_rate += float(scale * np.interp(at, term.curve.grid, term.curve.values))
            log_speed = log_rate / wear.exponent
            if wear.affected and (hidden := self._truth.hidden):
                log_speed += hidden.slope * (stress[hidden.factor] - self._medians[hidden.factor])
            rates[id(wear.mechanism)] = max(math.exp(log_speed), 1e-30)
        return rates

    def _hours_left(self, part: str, rates: Mapping[int, float]) -> float:
        return min(max(w.limit - w.exposure, 0) / (rates[id(w.mechanism)] * w.speed) for w in self._parts[part])

    def _signals(self, stress: Mapping[str, float]) -> dict[str, Level]:
        if self._habits.usual:
            return dict(self._habits.usual)
        levels = {}
        for gauge in self._gauges:
            signal, rating = split_signal(gauge.factor.signals[0])
            if rating:
                levels[rating] = Level(_RATINGS[rating])
            if self._random.random() >= self._habits.missing:
                levels[for_motor(signal, gauge.motor)] = Level(
                    float(stress[gauge.factor.name]) * _RATINGS.get(rating, 1)
                )
        return levels

    def _indicators(self) -> list[Entry]:
        readings: list[Entry] = []
        for part, wear in ((p, w) for p, wears in self._parts.items() for w in wears if w.mechanism.indicator):
            mechanism, (gust, noise) = wear.mechanism, self._random.normal(size=2)
            gust *= mechanism.indicator_drift * math.sqrt(1 - _WEATHER_MEMORY**2)
            wear.weather = _WEATHER_MEMORY * wear.weather + gust
            value = wear.zero * wear.condition() * math.exp(wear.weather + mechanism.indicator_noise * noise)
            if self._random.random() >= self._habits.missing:
                readings.append(Measurement(part, mechanism.indicator, float(value), 0.0))
        return readings

    def _inspections(self) -> list[Entry]:
        sd = self._habits.inspection_sd
        return [
            Measurement(
                part,
                wear.mechanism.name,
                float(wear.condition() + self._truth.offset * wear.affected + sd * self._random.normal()),
                sd,
            )
            for part, wears in self._parts.items()
            for wear in wears
            if f"{wear.mechanism.component}.{wear.mechanism.name}" in self._habits.inspect
        ]


def age_fleet(
    table: Table, vehicles: int, flights: int, truth: Truth | None = None, habits: Habits | None = None, seed: int = 0
) -> dict[str, list[Sortie]]:
    """By vehicle, its flights in order."""
    fleet = [
        AgeingVehicle(table, f"sim-{number}", truth or Truth(), habits or Habits(), [seed, number])
        for number in range(1, vehicles + 1)
    ]
    return {vehicle.name: [vehicle.fly() for _ in range(flights)] for vehicle in fleet}


def as_histories(fleet: Mapping[str, list[Sortie]], motors: int = 4) -> list[History]:
    """As the ground would rebuild them: a logbook record for each flight and for each service."""
    return [History(name, motors, list(_logbook(name, sorties))) for name, sorties in fleet.items()]


def _logbook(vehicle: str, sorties: list[Sortie]) -> Iterator[LogbookRecord]:
    pack = None
    groups = (g for s in sorties for g in (*([e] for e in s.before), s.flight, *([e] for e in s.after)))
    for number, entries in enumerate(groups):
        if isinstance(first := entries[0], Service) and first.action == "pack":
            pack = first.pack
        yield LogbookRecord(vehicle, f"{vehicle}-{number}", _FIRST_FLIGHT_S + number, pack, entries)
