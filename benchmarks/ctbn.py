"""Time `diagnose` on 50 faults by 50 tests, with three faults present and a result for every test."""

import time

import numpy as np
from threadpoolctl import threadpool_limits

from edge_agent._diagnosis.dmatrix import DMatrix
from precompute_server._reliability.ctbn.network import Evidence, Network
from precompute_server._reliability.ctbn.posterior import infer
from precompute_server._reliability.ctbn.report import report

SIZE = 50


def measure(mtbf_hours: float, density: float, passing_since_hours: float) -> None:
    links = 1.0 * (np.random.default_rng(0).random((SIZE, SIZE)) < density)
    names, ones = tuple(map(str, range(SIZE))), np.ones(SIZE)
    matrix = DMatrix(names, names, links, 0 * links, 0.02 * ones, 0.01 * ones, ones)
    network = Network(matrix, ones / mtbf_hours, 0 * ones, 0.001 * ones)
    failing = enumerate(links[:3].any(axis=0))
    evidence = [Evidence(test, failed, 1000 if failed else passing_since_hours, 1000) for test, failed in failing]
    start = time.perf_counter()
    answer = report(network, infer(network, evidence, 1000), evidence, 1000, [])
    print(
        f"MTBF {mtbf_hours:g} h, density {density}, passing since {passing_since_hours} h:",
        f"{time.perf_counter() - start:.1f} s, worst error {max(answer['standard_errors'].values()):.4f},",
        f"effective sample {answer['effective_samples']:.0f}, true faults",
        [round(answer["faults"][name], 3) for name in names[:3]],
    )


if __name__ == "__main__":
    with threadpool_limits(1):
        for case in (1e4, 0.1, 1000), (1e8, 0.1, 1000), (1e6, 0.3, 1000), (1e4, 0.1, 900):
            measure(*case)
