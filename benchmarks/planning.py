"""The replacement plan's cost against the simpler policies, on quadcopters of random ages, faults, limits and costs.

python -m benchmarks.planning [CASES] [HORIZON_HOURS]
"""

import sys
import time

import numpy as np

from edge_agent._prognostics.wear import WearState
from precompute_server._planning.plan import replacement_plan
from tests.support.models import shipped_table


def trial(seed, horizon_hours=200.0):
    random = np.random.default_rng(seed)
    wear = WearState(shipped_table(), 4)
    wear.pack = random.choice(["one", None])
    wear.advance(random.uniform(0, 600), {})
    limit, failure_cost = 10 ** random.uniform(-3, -1.5), 10 ** random.uniform(1, 5)
    flight_hours, part = float(random.choice([0.25, 0.5, 1])), str(random.choice(list(wear.bank.parts)))
    fault = {"fault": "any", "part": part, "probability": random.uniform(0.01, 1), "life_hours": random.uniform(2, 20)}
    health = {"faults": [fault] if random.random() < 0.3 else []}
    return replacement_plan(wear, horizon_hours, limit, flight_hours, failure_cost, health=health)


def main(cases=200, horizon_hours=200):
    ratios, seconds = {"fixed_interval": [], "run_to_failure": []}, []
    for seed in range(1000, 1000 + cases):
        start = time.process_time()
        found = trial(seed, horizon_hours)
        seconds.append(time.process_time() - start)
        plan, *simpler = found["policies"]
        for policy in simpler:
            if policy["worst_flight_risk"] <= found["kept_limit"]:
                ratios[policy["name"]].append(plan["expected_cost"] / policy["expected_cost"])
    for name, values in ratios.items():
        best, usual, worst = np.quantile(values or [np.nan], [0, 0.5, 1])
        print(
            f"{name} keeps the limit in {len(values)} of {cases}. The plan's share of its cost: median {usual:.3f}, "
            f"best {best:.3f}, worst {worst:.3f}; dearer in {sum(value > 1 for value in values)}"
        )
    print(f"seconds of processor time: median {np.median(seconds):.2f}, worst {max(seconds):.2f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
