"""How much earlier matching warns than a threshold on failure probability, on simulated electromigration.

python -m benchmarks.early_warning

Each conductor follows the closed form at a current density and a temperature that the agent is not told. The agent sees
only noisy inspections. Overstressed runs should be warned of; runs drawn from the table's own prior should not.
"""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from edge_agent._detectors.core.findings import Alarm
from edge_agent._detectors.trajectory import Settings, check_matching
from edge_agent._prognostics.history import Measurement
from edge_agent._prognostics.wear import WearState
from edge_agent._table.records import Table
from precompute_server._model.builder import compute_table
from precompute_server._model.reader import read_model

MODEL = Path(__file__).resolve().parents[1] / "examples" / "electromigration.toml"
RUNS = 50
STEP_HOURS = 1.0
READING_SD = 0.005
FAILURE_PROBABILITY = 0.1  # A plain threshold, to compare with.


class Run(NamedTuple):
    """Hours. A warning that did not come before the failure is at infinity."""

    life: float
    matching: float
    threshold: float
    unmatched_threshold: float


def simulate(table: Table, current_density: float, celsius: float, chance: np.random.Generator) -> Run:
    rate = 5e-12 * current_density**2 * math.exp(-0.8 / (8.62e-5 * (celsius + 273.15)))
    life = (max(1 - chance.normal(0.7, 0.1), 0) / rate) ** (1 / 3)
    wear, first = WearState(table, 1), np.full(3, math.inf)
    for hours in np.arange(STEP_HOURS, life, STEP_HOURS):
        wear.advance(STEP_HOURS, {})
        wear.apply(
            Measurement("conductor", "electromigration", chance.normal(1 - rate * hours**3, READING_SD), READING_SD)
        )
        outlooks = (wear.prognosis(), wear.predictor.prognosis(wear.exposure, wear.usage_rates))
        warned = [
            any(isinstance(found, Alarm) and found.kind == "trajectory" for found in check_matching(wear, Settings())),
            *(prognosis.system.reliability < 1 - FAILURE_PROBABILITY for prognosis in outlooks),
        ]
        first = np.minimum(first, np.where(warned, hours, math.inf))
    return Run(life, *first)


def report(title: str, runs: list[Run]) -> None:
    life, matching, threshold, unmatched = np.array(runs).T
    print(f"{title}: {len(runs)} runs, median life {np.median(life):.0f} h")
    for name, hours in (
        ("matching", matching),
        ("threshold, with inspections", threshold),
        ("threshold, table alone", unmatched),
    ):
        warned = np.isfinite(hours)
        notice = f", a median of {np.median((life - hours)[warned]):.1f} h before it" if warned.any() else ""
        print(f"  {name:<28} warned before failure in {warned.sum()}{notice}")
    if (both := np.isfinite(matching) & np.isfinite(threshold)).any():
        lead = threshold[both] - matching[both]
        low, median, high = np.percentile(lead, [5, 50, 95])
        print(
            f"  where both warned, matching was first in {(lead > 0).sum()} of {both.sum()}: by {median:.1f} h "
            f"(5-95 %: {low:.1f} to {high:.1f} h), or {np.median(lead / life[both]):.0%} of life"
        )


def main() -> None:
    table, chance = compute_table(read_model(MODEL)), np.random.default_rng(0)
    stressed = [simulate(table, chance.uniform(2.5e6, 5e6), chance.uniform(200, 260), chance) for _ in range(RUNS)]
    report("Overstressed", stressed)
    usual = [simulate(table, chance.normal(2e6, 1e5), chance.normal(200, 0.5), chance) for _ in range(RUNS)]
    report("As the table expects, so that every warning by matching is false", usual)


if __name__ == "__main__":
    main()
