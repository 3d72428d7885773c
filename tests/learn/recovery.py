"""Simulated fleets with one known flaw each, and how often `learn` finds it.

python -m tests.learn.recovery FLEETS [FIRST_SEED [WORD]]    # WORD picks the rows whose name holds it
"""

import sys
from collections import Counter
from dataclasses import replace

import numpy as np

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


def new_parts_held(table, truth):
    """The share of new vehicles' parts whose true speed lies in the table's 90 % interval, in their own climate."""
    chance, (prior,), (learnt,) = np.random.default_rng(0), table_from(MODEL).mechanisms, table.mechanisms
    climates = {f.name: chance.normal(np.median(f.draws), f.draws.std() * 0.7**0.5, 4000) for f in table.factors}
    true = chance.normal(np.log(truth.rate), np.hypot(0.25, truth.vehicle_scatter), 4000)
    if truth.hidden:
        true += truth.hidden.slope * (climates[truth.hidden.factor] - 60)
    speeds = (learnt.log_rate - np.median(prior.log_rate)) / learnt.exponent + learnt.scatter
    for term in learnt.terms[len(prior.terms) :]:
        speeds = speeds + np.log(
            term.curve.gain(term.scale / learnt.exponent, climates[term.factor][:, None] - term.onset)
        )
    low, high = np.quantile(speeds, [0.05, 0.95], axis=-1)
    return float(np.mean((low <= true) & (true <= high)))


def rows():
    """A name, the right explanation, the truth, and how the fleet departs from the usual one."""
    differing = {name: replace(truth, vehicle_scatter=0.3) for name, truth in CASES.items()}
    for name, truth in CASES.items():
        yield f"alike, {name}", name, truth, {}
    for name, truth in differing.items():
        yield f"differing, {name}", name, truth, {}
    yield "24 differing, missing_factor", "missing_factor", differing["missing_factor"], {"vehicles": 24}
    for name in ("nothing_wrong", "wrong_parameters"):
        yield f"3 differing, {name}", name, differing[name], {"vehicles": 3}
    yield "2 differing, wrong_parameters", "wrong_parameters", differing["wrong_parameters"], {"vehicles": 2}
    stepping = Habits(flight_hours=20, setup_changes=0.05)
    yield "set-up changes, nothing_wrong", "nothing_wrong", Truth(), {"habits": stepping, "flights": 25}


def main(fleets, first_seed=1000, word=""):
    for title, name, truth, options in (row for row in rows() if word in row[0]):
        tally, prior = Counter(), table_from(MODEL)
        for seed in range(int(first_seed), int(first_seed) + int(fleets)):
            update = learn(fleet(truth, seed, **options), prior)
            (report,), table = update.reports, update.table or prior
            added = {term.factor for term in table.mechanisms[0].terms[1:]}
            real = {truth.hidden.factor} if truth.hidden else set()
            tally["found"] += report["most_probable"] == name and real <= {report["factor"]}
            for key, value in (("rate_multiplier", truth.rate), ("scatter", 0.25)):
                tally[f"{key} held"] += report[key]["p05"] <= value <= report[key]["p95"]
            tally["new parts held"] += new_parts_held(table, truth) / int(fleets)
            tally["true factor"] += bool(added & real)
            tally["false factor"] += bool(added - real)
            tally["better"] += update.better
            tally["converged"] += report["converged"]
        print(title, {key: round(count, 3) for key, count in tally.items()}, flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
