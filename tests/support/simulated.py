"""Simulated flights as the bridge reads them."""

import functools
import tempfile
from pathlib import Path

from firmware_bridge._logs import read_log
from firmware_bridge._options import BridgeOptions
from precompute_server._simulation.scenario import Airframe, Flight, Telemetry
from precompute_server._simulation.tlog import write_tlog


@functools.lru_cache(maxsize=8)
def simulated(*faults, seed=1, seconds=45, escs="full", airframe=None):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "flight.tlog")
        flight = Flight(seed=seed, duration_s=seconds, faults=faults)
        write_tlog(path, airframe or Airframe(seed=3), flight, Telemetry(escs=escs))
        return list(read_log(path, BridgeOptions()))
