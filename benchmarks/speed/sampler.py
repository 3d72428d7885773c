"""Run `edge-agent` with these arguments, and print where its CPU time went.

Sampling, unlike cProfile, does not inflate small functions. A library's time counts for the module that called it.
"""

import contextlib
import os
import signal
import sys
from collections import Counter

from edge_agent._cli import main

JOBS = {
    "_detect/motors": "motor checks",
    "_detect/imu": "IMU checks",
    "_detect": "other checks",
    "_monitor": "dispatch and stress",
    "_wear": "wear",
    "_store": "storage",
    "firmware_bridge": "reading and decoding",
    "edge_agent": "other",
}
ticks = Counter()


def note(_, frame):
    paths = []
    while frame:
        paths.append(frame.f_code.co_filename)
        frame = frame.f_back
    jobs = (job for path in paths for folder, job in JOBS.items() if f"/{folder}/" in path)
    ticks["imports" if any("importlib" in path for path in paths) else next(jobs, "other")] += 1


signal.signal(signal.SIGPROF, note)
signal.setitimer(signal.ITIMER_PROF, 0.002, 0.002)
with open(os.devnull, "w") as nowhere, contextlib.redirect_stdout(nowhere):
    status = main()
signal.setitimer(signal.ITIMER_PROF, 0)
print(", ".join(f"{job} {count / ticks.total():.0%}" for job, count in ticks.most_common()))
sys.exit(status)
