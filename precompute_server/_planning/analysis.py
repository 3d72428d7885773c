"""The maintenance questions of Iamsumang's thesis (7.2 and 8.14), answered as plain data."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from edge_agent._diagnosis.risk import Risks, with_faults
from edge_agent._prognostics.predictor import life_quantiles
from edge_agent._prognostics.signals import Level, Levels, Segment
from edge_agent._prognostics.wear import WearState
from edge_agent._table.records import SYSTEM, Factor, Floats
from firmware_bridge._errors import InputError
from firmware_bridge._intake import suggest
from precompute_server._fleet.history import History
from precompute_server._fleet.validation import QUANTILES
from precompute_server._planning.belief import LIKELY, Belief
from precompute_server._planning.forecast import MAX_HOURS, Forecast, check, only, per_cost
from precompute_server._planning.plan import replacement_plan

__all__ = ["Belief", "life_across", "renewal_gains", "replacement_plan", "usual_stress", "what_if"]

_POINTS = 21
_MEMORY_HOURS = 5.0  # As the wear state's usual rates.
_RANGE_SDS = 5.0


def renewal_gains(wear: WearState, horizon_hours: float = 10.0, health: object = None) -> dict[str, Any]:
    """The chance of lasting the horizon with each part perfect (equation 7-1), and with it new.

    The `reliability` and `gain` figures count wear alone, and the `total` ones add open and sudden faults.
    """
    hours = check("the horizon in hours", horizon_hours, 0.001, MAX_HOURS)
    forecast = Forecast(belief := Belief(wear, health))
    stretch, new, worn = forecast.ahead(hours), forecast.renewed(hours), forecast.wear_risks(hours)
    reliability, total = forecast.reliability(stretch), belief.total(worn, hours).vehicle
    parts: list[dict[str, Any]] = []
    for part, cost in forecast.costs.items():
        # Of two failed parts, neither gains anything alone. Each is credited with the repair of both.
        spares = only(new.end, stretch.spent if reliability == 0 and part in stretch.spent else [part])
        perfect, renewed = forecast.reliabilities(stretch, [spares | {part: np.ones_like(spares[part])}, spares])
        fresh = {name: max(float(new.weights @ (1 - chance[1])), 0.0) for name, chance in spares.items()}
        after = belief.total(Risks(worn.parts | fresh, max(worn.vehicle + reliability - renewed, 0.0)), hours, spares)
        parts.append(
            {
                "part": part,
                "basis": wear.basis(part),
                "cost": cost,
                "reliability_if_perfect": perfect,
                "reliability_if_new": renewed,
                "gain": (gain := round(renewed - reliability, 12) + 0.0),
                "gain_per_cost": per_cost(gain, cost),
                "fault_probability": belief.fault_probability(part),
                "total_risk_if_new": after.vehicle,
                "total_gain": (gain := round(total - after.vehicle, 12) + 0.0),
                "total_gain_per_cost": per_cost(gain, cost),
            }
        )
    parts.sort(key=lambda item: (-_urgency(item, stretch.spent), -item["total_gain_per_cost"]))
    return {"horizon_hours": hours, "reliability": reliability, "total_risk": total, "parts": parts}


def _urgency(item: Mapping[str, Any], spent: list[str]) -> float:
    """What has failed comes first, and then the suspects, however cheap another renewal may be."""
    chance: float = item["fault_probability"]
    return 2 if item["part"] in spent else chance if chance >= LIKELY else 0


def usual_stress(wear: WearState, history: History) -> Levels:
    """The mean and spread of each measured factor, weighted towards recent flying."""
    moments: dict[str, Floats] = {}
    ago = 0.0
    for segment in reversed([entry for entry in history.entries() if isinstance(entry, Segment)]):
        hours = segment.seconds / 3600
        weight = math.exp(-ago / _MEMORY_HOURS) * -math.expm1(-hours / _MEMORY_HOURS)
        for key, (mean, spread) in wear.bank.stress(segment.levels).items():
            moments[key] = moments.get(key, 0.0) + weight * np.array([1, mean, mean**2 + spread**2])
        if (ago := ago + hours) > 6 * _MEMORY_HOURS:
            break
    return {
        key: Level(float(first / total), math.sqrt(max(second / total - (first / total) ** 2, 0)))
        for key, (total, first, second) in moments.items()
        if total > 0
    }


def life_across(wear: WearState, factor: str, usual: Levels | None = None, health: object = None) -> dict[str, Any]:
    """Remaining life if one factor were held at each of a range of values. See `_rates` for the other factors."""
    keys = _gauges(wear, factor)
    found = wear.bank.gauges[keys[0]].factor
    values = _range(found, [usual[key].mean for key in keys if usual and key in usual])
    parts = [part for part, gauges in wear.bank.part_gauges.items() if set(gauges) & set(keys)]
    exposure, belief = wear.matched_exposure(), Belief(wear, health)
    quantiles = []
    for value in values:
        rates = wear.posterior.take(_rates(wear, dict.fromkeys(keys, value), usual))
        lives = with_faults(belief.predictor.part_lives(exposure, rates), belief.open_faults)
        lives |= belief.predictor.network.lives(lives)
        quantiles.append(life_quantiles(np.array([lives[name][1] for name in (*parts, SYSTEM)])))
    *bands, system = (dict(zip(QUANTILES, band, strict=True)) for band in np.stack(quantiles, axis=2).tolist())
    return {
        "factor": factor,
        "unit": found.unit,
        "values": values,
        "parts": dict(zip(parts, bands, strict=True)),
        "system": system,
    }


def what_if(
    wear: WearState, hours: float, factors: dict[str, float], usual: Levels | None = None, health: object = None
) -> dict[str, Any]:
    """The risk of one mission, and the life left after it once flying is as usual again."""
    hours = check("the mission's length in hours", hours, 0.001, MAX_HOURS)
    factors = {name: check(f"factor {name!r:.40}", value, -1e15, 1e15) for name, value in factors.items()}
    # Sorted, so that one arm's "motor_load.2" overrides "motor_load".
    settings = {key: factors[name] for name in sorted(factors) for key in _gauges(wear, name)}
    belief = Belief(wear, health)
    ordinary, mission = Forecast(belief), Forecast(belief, _rates(wear, settings, usual))
    total = belief.total(worn := mission.wear_risks(hours), hours)
    lives = mission.predictor.part_lives(mission.exposure + mission.rates * hours, ordinary.rates)
    lives = with_faults(lives, belief.open_faults)
    after = life_quantiles(np.array([life[1] for life in lives.values()])).tolist()
    parts: list[dict[str, Any]] = [
        {
            "part": part,
            "risk": round(worn.parts[part], 12),
            "total_risk": total.parts[part],
            "basis": wear.basis(part),
            "fault_probability": belief.fault_probability(part),
            "rul_hours_after": dict(zip(QUANTILES, life, strict=True)),
        }
        for part, life in zip(lives, after, strict=True)
    ]
    return {
        "hours": hours,
        "factors": factors,
        "risk": mission.wear_risk(hours),
        "usual_risk": ordinary.wear_risk(hours),
        "total_risk": total.vehicle,
        "usual_total_risk": belief.total(ordinary.wear_risks(hours), hours).vehicle,
        "beyond_table": sorted(wear.bank.beyond_limits({key: Level(value) for key, value in settings.items()})),
        "parts": sorted(parts, key=lambda item: (-item["total_risk"], item["rul_hours_after"]["p05"])),
    }


def _gauges(wear: WearState, name: str) -> list[str]:
    gauges = wear.bank.gauges
    if keys := [key for key, gauge in gauges.items() if name in (key, gauge.factor.name)]:
        return keys
    names = sorted({gauge.factor.name for gauge in gauges.values()})
    raise InputError(f"no wear in this table depends on a factor {name!r:.60}; {suggest(str(name), names)}")


def _rates(wear: WearState, settings: Mapping[str, float], usual: Levels | None) -> Floats:
    """Wear rates with these gauges' means moved, and their usual swings kept.

    Mechanisms that read none of them keep the wear state's usual rates. The rest take their other factors from `usual`,
    or from the table's priors where it is silent: a rate alone cannot be split into its factors again.
    """
    bank, stress = wear.bank, dict(usual or {})
    stress |= {key: Level(value, stress.get(key, Level(0)).spread) for key, value in settings.items()}
    moved = [(bank.gauges[key].factor.name, bank.gauges[key].motor) for key in settings]
    affected = [
        [any((term.factor, motor) in moved for term in row.mechanism.terms for motor in (None, row.motor))]
        for row in bank.rows
    ]
    return np.where(affected, bank.rates(stress), wear.usage_rates)


def _range(factor: Factor, usual: list[float]) -> list[float]:
    """Well around both the prior and this vehicle's habit. The table's limits reach far beyond any real flight."""
    low, high = factor.limits
    centres = [float(factor.draws.mean()), *np.clip(usual, low, high)]
    reach = max(_RANGE_SDS * float(factor.draws.std()), (high - low) / 10)
    values = np.linspace(max(min(centres) - reach, low), min(max(centres) + reach, high), _POINTS)
    return [float(f"{value:.5g}") for value in values]
