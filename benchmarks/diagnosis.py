"""Simulated faults through the agent: how often is the true cause ranked first?

python -m benchmarks.diagnosis [TRIALS_PER_FAULT]
"""

import random
import sys
import time
from collections import Counter

from benchmarks.detection.scoring import fly, shipped_table
from edge_agent._diagnosis.causes import table_diagnoser
from precompute_server._simulation.scenario import Airframe, Fault
from tests.support.simulated import simulated

# The simulator's fault and its range of sizes, by the cause that should be named.
FAULTS = {
    "propeller": ("propeller", 0.2, 0.45),
    "bearing": ("bearing", 0.2, 0.5),
    "esc": ("esc", 0.08, 0.3),
    "pack": ("pack_resistance", 1.5, 4),
    "wiring": ("wiring", 3, 8),
}


def trial(cause, seed, escs):
    """What the first alarm ranked first, and whether it said that it was unsure."""
    chance, (kind, least, most) = random.Random(f"{cause} {seed}"), FAULTS[cause]
    motor = chance.randint(1, 4) if cause in ("propeller", "bearing", "esc") else None
    fault = Fault(kind, chance.uniform(25, 35), motor, chance.uniform(least, most))
    alarms = fly(simulated(fault, seed=seed, seconds=60, escs=escs, airframe=Airframe(seed=100 + seed))).warnings
    if not alarms:
        return "no alarm", False
    diagnosis = alarms[0].to_dict()["diagnosis"]
    return diagnosis["causes"][0]["fault"] if diagnosis["motor"] in (None, motor) else "wrong arm", diagnosis[
        "ambiguous"
    ]


def milliseconds():
    diagnoser = table_diagnoser(shipped_table())
    priors = dict.fromkeys(diagnoser.model.matrix.faults, 1e-3)
    tests = dict.fromkeys(diagnoser.model.matrix.tests[:10], "pass") | {"power_high": "fail"}
    began = time.process_time()
    for _ in range(1000):
        diagnoser.diagnose({"priors": priors, "tests": tests, "alarm_test": "power_high", "motor": 2})
    return time.process_time() - began


def main():
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 20
    for escs in ("full", "rpm", "none"):
        outcomes = {cause: [trial(cause, seed, escs) for seed in range(count)] for cause in FAULTS}
        named = list(dict.fromkeys([*FAULTS, *(first for found in outcomes.values() for first, _ in found)]))
        print(f"\n| ESC telemetry: {escs} | {' | '.join(named)} | said ambiguous |\n|{'---|' * (len(named) + 2)}")
        for cause, found in outcomes.items():
            firsts = Counter(first for first, _ in found)
            counts = [*(firsts[name] for name in named), sum(unsure for _, unsure in found)]
            print(f"| {cause} | {' | '.join(map(str, counts))} |")
        right = sum(first == cause for cause, found in outcomes.items() for first, _ in found)
        print(f"\nRanked first: {right} of {count * len(FAULTS)}.", flush=True)
    print(f"\nOne diagnosis takes {milliseconds():.2f} ms of CPU.")


if __name__ == "__main__":
    main()
