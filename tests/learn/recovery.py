"""Simulated fleets with one known flaw each. `python -m tests.learn.recovery SEEDS` prints how often it is found."""

import math
import sys
from collections import Counter

from precompute_server._learning.fleet.update import learn
from precompute_server._simulation.ageing import Habits, Hidden, Truth, age_fleet, as_histories
from tests.support.models import table_from

MODEL = """
format = 1
[factors.temperature]
unit = "°C"
prior = { normal = [20, 6] }
limits = [-40, 100]
signals = ["ambient_c"]
[factors.humidity]
prior = { normal = [60, 12] }
limits = [0, 100]
signals = ["humidity_pct"]
[factors.board]
prior = { normal = [45, 8] }
limits = [-40, 125]
signals = ["imu_c"]
[components.rotor]
per_motor = true
[components.rotor.mechanisms.fatigue]
terms = [{ shape = "arrhenius", factor = "temperature", q = 0.4 }]
m = 2
indicator = "power_coefficient"
life_hours = { lognormal = [1000, 0.4] }
scatter = 0.25
failed = { normal = [0.7, 0.03] }
"""
HABITS = Habits(flight_hours=20, inspect=("rotor.fatigue",), inspect_every=8)
CASES = {
    "nothing_wrong": Truth(),
    "wrong_parameters": Truth(rate=2),
    "sensor_offset": Truth(offset=0.1),
    "missing_factor": Truth(hidden=Hidden("humidity", 0.03)),
}


def fleet(truth, seed=0, habits=HABITS, vehicles=8, flights=50, model=MODEL):
    return as_histories(age_fleet(table_from(model), vehicles, flights, truth, habits, seed))


def main(seeds):
    for name, truth in CASES.items():
        tally = Counter()
        for seed in range(100, 100 + seeds):
            update = learn(fleet(truth, seed), table_from(MODEL))
            (report,) = update.reports
            named = name != "missing_factor" or report["factor"] == "humidity"
            tally["found"] += report["most_probable"] == name and named
            for key, value in (("rate_multiplier", truth.rate), ("scatter", 0.25)):
                tally[f"{key} in interval"] += report[key]["p05"] <= value <= report[key]["p95"]
            tally["converged"] += report["converged"]
            tally["better"] += update.better
            tally["log rate error"] += math.log(report["rate_multiplier"]["p50"] / truth.rate) / seeds
        print(name, {key: round(count, 3) for key, count in tally.items()}, flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]))
