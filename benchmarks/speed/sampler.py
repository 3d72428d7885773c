"""Run `edge-agent` with these arguments, and print the share of its CPU time that each sub-package took.

Sampling, unlike cProfile, does not inflate small functions. A library's time counts for the module that called it.
"""

import contextlib
import os
import signal
import sys
import traceback
from collections import Counter

from edge_agent._cli import main

PACKAGES = {"edge_agent", "firmware_bridge"}
ticks = Counter()


def note(_, frame):
    modules = [caller.f_globals.get("__name__", "").split(".") for caller, _ in traceback.walk_stack(frame)]
    ours = (".".join(module[:2]) for module in modules if module[0] in PACKAGES)
    ticks["imports" if any(module[0] == "importlib" for module in modules) else next(ours, "other")] += 1


signal.signal(signal.SIGPROF, note)
signal.setitimer(signal.ITIMER_PROF, 0.002, 0.002)
with open(os.devnull, "w") as nowhere, contextlib.redirect_stdout(nowhere):
    status = main()
signal.setitimer(signal.ITIMER_PROF, 0)
print(", ".join(f"{job} {count / ticks.total():.0%}" for job, count in ticks.most_common()))
sys.exit(status)
