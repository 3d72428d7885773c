"""Payloads that hold only what the public contract names, and a fleet store to put them in."""

import json
from contextlib import closing

import msgpack

from edge_agent._mqtt.connection import Received
from precompute_server._fleet.batch import Batch
from precompute_server._fleet.store import Store


def event(identity="e1", **changes):
    fields = {"id": identity, "seq": 1, "time": None, "t": 3.0, "kind": "drag", "state": "raised"}
    return fields | {"severity": "warning", "component": "rotor.3", "message": "It drags.", "evidence": {}} | changes


def health(**changes):
    figures = {"state": "ok", "reliability": 0.99, "rul_hours": {"p05": 10, "p50": 50.0, "p95": 90.0}}
    fields = {"time": None, "t": 1.0, "table": "ab", "flight_hours": 2.0}
    return fields | figures | {"components": {"rotor.3": figures | {"basis": "prior"}}} | changes


def message(leaf, payload, vehicle="one", retained=False, as_json=False):
    if not isinstance(payload, bytes):
        payload = json.dumps(payload).encode() if as_json else msgpack.packb(payload)
    return Received(f"rotorwatch/v1/{vehicle}/{leaf}", payload, retained)


def keep(folder, *messages, now=1000.0):
    with closing(Store(folder)) as store:
        batch = Batch(store.vehicle_ids())
        for received in messages:
            batch.add(received, now)
        store.write(batch)
    return batch
