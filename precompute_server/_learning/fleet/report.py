"""Say what was learnt about one mechanism, and whether it may go into a table."""

from typing import Any

import numpy as np

from edge_agent._table.records import Floats
from precompute_server._learning.fleet.explanations import FEW_VEHICLES, Assessment
from precompute_server._learning.fleet.likelihood import OFFSET, SPEEDS, NominalWear
from precompute_server._learning.fleet.prior import MEAN_RANGE

_FEWEST_PARTS = 3
_LEAST_INFORMATION = 0.5  # In nats: about what halving the doubt, or moving by one standard deviation, gives.
_LEAST_LIVES_USED = 0.5
_FEWEST_FAILURES = 2.5
_EDGE = 0.1


def _is_informed(assessment: Assessment) -> bool:
    """The data narrowed or moved the prior, and cover real wear rather than a trend in a few short flights."""
    # Lives are counted at the prior's pace, so parts that surely age faster have used more of theirs.
    speed = min(np.quantile(assessment.hypotheses[e].draws.mean, 0.05) for e in assessment.mix())
    worn = (
        assessment.wear.used.sum() * max(np.exp(speed), 1) >= _LEAST_LIVES_USED or assessment.blamed >= _FEWEST_FAILURES
    )
    information = sum(share * assessment.hypotheses[e].information for e, share in assessment.mix().items())
    return bool(worn and information >= _LEAST_INFORMATION)


def describe(assessment: Assessment) -> dict[str, Any]:
    wear, mechanism, pool = assessment.wear, assessment.wear.mechanism, assessment.pooled()
    effects = {effect: hypothesis.draws.effects for effect, hypothesis in assessment.hypotheses.items()}
    checks = [assessment.hypotheses[effect].convergence for effect in assessment.mix()]
    factors = {effect: chance for effect, chance in assessment.chances.items() if effect not in ("", OFFSET)}
    factor = max(factors, key=factors.__getitem__, default=None)
    failures = sum(life.failed for life in wear.lives)
    report: dict[str, Any] = {
        "mechanism": f"{mechanism.component}.{mechanism.name}",
        "parts": len(wear.lives),
        "vehicles": len(wear.vehicles),
        "failures": failures,
        "failures_blamed": round(assessment.blamed, 1),
        "censored": len(wear.lives) - failures,
        "measurements": sum(readings.total for readings in wear.readings if readings),
        "explanations": {name: round(chance, 4) for name, chance in assessment.explanations.items()},
        "most_probable": max(assessment.explanations, key=assessment.explanations.__getitem__),
        "factor": factor,
        "factors": {name: round(chance, 4) for name, chance in factors.items()},
        "factor_slope": factor and _interval(effects[factor] / wear.centre_and_spread(factor)[1]),
        "offset": _interval(effects[OFFSET]) if OFFSET in assessment.chances else None,
        "rate_multiplier": _interval(np.exp(pool.mean)),
        "scatter": _interval(pool.scatter),
        "vehicle_scatter": _interval(pool.vehicle_scatter),
        "unproven": sorted(assessment.unproven),
        "chi_square": _chi_squares(wear),
        "informed": _is_informed(assessment),
        "r_hat": round(max(check.r_hat for check in checks), 4),
        "ess": round(min(check.ess for check in checks)),
        "converged": all(check.reached for check in checks),
    }
    obstacle = _obstacle(report)
    report["shipped"] = not obstacle
    report["sentence"] = f"{report['mechanism']}: {_account(report)}{obstacle or _omissions(report)}".strip()
    return report


def _interval(draws: Floats) -> dict[str, float]:
    return {f"p{share:02}": float(f"{np.percentile(draws, share):.4g}") for share in (5, 50, 95)}


def _chi_squares(wear: NominalWear) -> dict[str, float] | None:
    """Inspections against the median trajectory, by their stated errors alone, as the thesis tests them."""
    columns = [
        np.array([wear.exposure_at(index, item.hours), item.values, item.noise])[:, item.inspected]
        for index, item in enumerate(wear.readings)
        if item and item.inspected.any()
    ]
    if not columns:
        return None
    exposure, values, noise = np.hstack(columns)
    values = values - wear.mechanism.inspection_offset
    misses = values - wear.condition(exposure)
    speeds = np.linspace(SPEEDS[0], SPEEDS[-1], 5 * len(SPEEDS))
    sums = {
        "as_modelled": (misses**2 / noise).sum(),
        "best_offset": ((misses - np.average(misses, weights=1 / noise)) ** 2 / noise).sum(),
        "best_rate": ((values - wear.condition(np.outer(np.exp(speeds), exposure))) ** 2 / noise).sum(axis=1).min(),
    }
    return {"points": len(values)} | {name: round(float(total), 2) for name, total in sums.items()}


def _obstacle(report: dict[str, Any]) -> str:
    if not report["informed"]:
        return "Too little data to change the table."
    if report["parts"] < _FEWEST_PARTS:
        return f"Too few parts to speak for the fleet; it takes {_FEWEST_PARTS}."
    if not report["converged"]:
        return "The fit did not converge, so the table is unchanged."
    if OFFSET in report["unproven"] and report["most_probable"] == "sensor_offset":
        return f"The offset rests on {FEW_VEHICLES} vehicles or fewer, so the table is unchanged; check their gauges."
    if not MEAN_RANGE[0] + _EDGE < np.log(report["rate_multiplier"]["p50"]) < MEAN_RANGE[1] - _EDGE:
        return "That is the edge of what can be learnt; check the records, or correct the model's life."
    return ""


def _omissions(report: dict[str, Any]) -> str:
    if not report["unproven"]:
        return ""
    names = " and ".join(report["unproven"])
    return f"The table leaves out {names}: a few vehicles that differ for other reasons could look the same."


def _account(report: dict[str, Any]) -> str:
    if not report["informed"] and report["most_probable"] == "nothing_wrong":
        return ""
    chances, rate = report["explanations"], report["rate_multiplier"]
    words = {
        "nothing_wrong": "nothing is wrong",
        "sensor_offset": f"inspections are off by {(report['offset'] or {}).get('p50', 0):+.2g}",
        "wrong_parameters": "the parameters are wrong",
        "missing_factor": f"the model lacks {report['factor']}",
    }
    ranked = [name for name in sorted(chances, key=chances.get, reverse=True) if chances[name] >= 0.05]
    listed = ", or ".join(f"{words[name]} ({min(chances[name], 0.99):.0%})" for name in ranked)
    return f"{listed}. It ages {rate['p50']:.2f} times as fast as modelled ({rate['p05']:.2f} to {rate['p95']:.2f}). "
