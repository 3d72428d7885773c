"""Join wear and faults into one life and one risk, for each part and for the vehicle. Values in, values out."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from edge_agent._diagnosis.model import DiagnosisModel
from edge_agent._prognostics.bank import TrajectoryBank, shuffled
from edge_agent._prognostics.predictor import life_quantiles
from edge_agent._prognostics.signals import for_motor
from edge_agent._prognostics.wear import WearState
from edge_agent._schema.messages import OpenFault
from edge_agent._table.records import SYSTEM, Floats

OPEN_CHANCE = 0.01
"""A fault counts as open, is published, and shortens its part's life, from this probability."""


class Risks(NamedTuple):
    """Of failing within some hours of the usual flying, given that everything works now."""

    parts: dict[str, float]
    vehicle: float


def abrupt_rates(model: DiagnosisModel | None, bank: TrajectoryBank) -> dict[str, float]:
    """By part, the failures an hour that come with no warning."""
    rates: dict[str, float] = defaultdict(float)
    for fault in model.faults if model else ():
        for motor in () if fault.harmless else bank.motors(fault.per_motor):
            rates[for_motor(fault.part, motor)] += fault.abrupt / fault.mtbf_hours
    return dict(rates)


def risks(wear: WearState, model: DiagnosisModel | None, faults: Iterable[OpenFault], hours: float) -> Risks:
    """`faults` may be of any probability."""
    present: dict[str, float] = defaultdict(lambda: 1.0)
    for fault in faults:
        present[fault.part] *= 1 + fault.probability * math.expm1(-hours / fault.life_hours)
    coming = {part: rate * hours for part, rate in abrupt_rates(model, wear.bank).items()}
    for kind in (kind for kind in (model.faults if model else ()) if not kind.harmless):
        ripe_hours = hours + kind.life_hours * math.expm1(-hours / kind.life_hours)  # To begin, and then to fail.
        for motor in wear.bank.motors(kind.per_motor):
            coming[for_motor(kind.part, motor)] += (1 - kind.abrupt) / kind.mtbf_hours * ripe_hours
    parts, beyond_wear = {}, {}
    for part, worn in wear.part_risks(hours).items():
        # Wear is one of the ways in which a fault begins, so the two are not added.
        parts[part] = 1 - min(1 - worn, present[part]) * math.exp(-coming.get(part, 0.0))
        beyond_wear[part] = np.full((2, 1), (1 - parts[part]) / (1 - worn) if worn < 1 else 1.0)
    lasts = float(wear.predictor.network.chances(beyond_wear)[SYSTEM][1].mean())
    return Risks(parts, min(max(1 - (1 - wear.risk(hours)) * lasts, 0.0), 1.0))


def with_faults(lives: Mapping[str, Floats], faults: Sequence[OpenFault]) -> dict[str, Floats]:
    """Lives [..., draw], in which each fault takes its share of the draws.

    The faults of one arm are rival explanations of the same alarm, so they take different draws as far as they can.
    """
    lives, taken = dict(lives), dict[str, float]()
    for fault in faults:
        count, group = lives[fault.part].shape[-1], fault.part.partition(".")[2]
        place = (((shuffled(count, f"fault {group}") + 0.5) / count - taken.get(group, 0.0)) % 1) / fault.probability
        taken[group] = taken.get(group, 0.0) + fault.probability
        hours = np.where(place < 1, -fault.life_hours * np.log1p(-np.minimum(place, 1 - 1e-12)), np.inf)
        lives[fault.part] = np.minimum(lives[fault.part], hours)
    return lives


def shortened_lives(wear: WearState, faults: Sequence[OpenFault]) -> dict[str, list[float]]:
    """The 5th, 50th and 95th percentiles for each part with a fault, and for the system. Empty with no fault."""
    if not faults:
        return {}
    lives = with_faults(wear.lives(), faults)
    lives = {fault.part: lives[fault.part] for fault in faults} | {SYSTEM: wear.predictor.network.lives(lives)[SYSTEM]}
    return dict(zip(lives, life_quantiles(np.array([life[-1] for life in lives.values()])).tolist(), strict=True))
