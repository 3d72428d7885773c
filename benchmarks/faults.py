"""Seeded faults against a real agent, Mosquitto and ground server, while events flow and tables are pushed.

python -m benchmarks.faults [COUNT [SEED]]
"""

import contextlib
import os
import pkgutil
import random
import signal
import sys
import tempfile
import time
from collections import Counter
from dataclasses import replace
from pathlib import Path

from edge_agent._store.state import State
from edge_agent._table.file import from_bytes, load, to_bytes
from tests.support import run, wait_for
from tests.support.broker import Subscriber
from tests.support.rig import Rig

# The agent is killed as this returns (something true, for `adopt`).
UPDATE_STEPS = {
    "manifest accepted": "edge_agent._updates.installer:Installer.offer",
    "chunk written": "edge_agent._updates.download:Download.take",
    "self-test passed": "edge_agent._updates.installer:proven_table",
    "table stored": "edge_agent._updates.installer:keep",
    "old table stored": "edge_agent._updates.installer:keep_table",
    "switched, not committed": "edge_agent._store.checkpointer:Checkpointer.adopt",
    "reported, not committed": "edge_agent._updates.installer:Installer._finish",
    "committed, not published": "edge_agent._store.checkpointer:Checkpointer.save",
}
FAULTS = ["kill agent", "kill server", "kill broker", "cut agent", "cut server"]


def doomed_agent(step, arguments):
    """The real agent, which sends itself SIGKILL at one step of an update."""
    from edge_agent._cli import main

    module, _, path = UPDATE_STEPS[step].partition(":")
    holder, _, name = path.rpartition(".")
    owner = pkgutil.resolve_name(f"{module}:{holder}")
    original, tables = getattr(owner, name), set()

    def fatal(*values, **named):
        result = original(*values, **named)
        if name == "save":
            tables.add(values[0].pipeline.wear.bank.table.digest)
        if {"adopt": result, "save": len(tables) > 1}.get(name, True):
            os.kill(os.getpid(), signal.SIGKILL)
        return result

    setattr(owner, name, fatal)
    main(arguments)


class Trial:
    def __init__(self, rig, seed):
        self.rig, self.chance, self.faults = rig, random.Random(seed), Counter()
        self.tables = [load().digest]

    def push(self):
        data = to_bytes(replace(load(), name=f"release {len(self.tables)}"))
        self.tables.append(from_bytes(data, "").digest)
        (self.rig.folder / "table.sqlite").write_bytes(data)
        flags = ["--vehicle", Rig.VEHICLE, "--broker", self.rig.broker.url, "--key", self.rig.key, "--wait", 0]
        result = run("ground-station", "push", self.rig.folder / "table.sqlite", *flags)
        assert result.returncode == 0, result.stderr

    def talk(self, seconds):
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            self.rig.warn(self.chance.randint(0, 2))

    def inject(self, fault):
        rig, (verb, _, target) = self.rig, fault.partition(" ")
        self.faults[fault] += 1
        if fault in UPDATE_STEPS:
            rig.kill("agent")
            rig.start("agent", [sys.executable, "-m", "benchmarks.faults", "--doomed", fault])
            wait_for(lambda: rig.warn(1) or rig.health() or rig.processes["agent"].poll(), "the agent")
            self.push()
            wait_for(lambda: rig.warn(1) or rig.processes["agent"].poll(), f"the step {fault!r}", 60)
            assert rig.processes["agent"].returncode == -signal.SIGKILL
            rig.start("agent")
            return
        if self.chance.random() < 0.25:
            self.push()
        self.talk(self.chance.uniform(0, 1.2))
        if verb == "cut":
            rig.wires[target].cut()
        elif target == "broker":
            rig.broker.kill()
            self.talk(self.chance.uniform(0, 0.5))
            rig.broker.start()
        else:
            assert rig.processes[target].poll() is None, f"the {target} died by itself"
            rig.kill(target)
            rig.start(target)

    def settle(self):
        self.push()

        def settled():
            self.rig.warn(0)
            health = self.rig.health()
            return health and health["table"] == self.tables[-1] and not health["outbox"]["waiting"]

        wait_for(settled, "the last table and an empty outbox", 120)
        self.rig.kill("agent")


def run_trial(folder, count, seed):
    """Raises AssertionError if an event is lost or doubled, or the vehicle is ever on a table that was not pushed."""
    with contextlib.closing(Rig(folder)) as rig:
        trial, listener = Trial(rig, seed), Subscriber(rig.broker.port)
        rig.start("server")
        rig.start("agent")
        wait_for(rig.health, "the agent")
        rig.warn(50)
        plan = list(UPDATE_STEPS) * max(count // 40, 1)
        plan += [FAULTS[number % len(FAULTS)] for number in range(count - len(plan))]
        trial.chance.shuffle(plan)
        for fault in plan:
            trial.inject(fault)
        wait_for(rig.health, "the agent")
        rig.warn(50)
        trial.settle()
        listener.close()
        events, state = rig.stored_events(), State(folder / "agent")
        # Every committed event has the next number, and is either stored or, from the last instant, still waiting.
        waiting = {identity.rpartition("-")[2] for (identity,) in state.db.execute("SELECT id FROM outbox")}
        stored = Counter(event["seq"] for event in events)
        assert set(stored.values()) == {1}
        assert all(seq in stored or str(seq) in waiting for seq in range(1, state.memory().seq + 1))
        assert not {"table_fallback", "state_damaged", "storage", "check_failed"} & {event["kind"] for event in events}
        assert {payload["table"] for leaf in ("health", "status") for payload in listener.payloads(leaf)} <= set(
            trial.tables
        )
        applied = Counter(e["evidence"]["release"] for e in events if e["evidence"].get("outcome") == "applied")
        assert set(applied.values()) == {1}
        assert "Traceback" not in (folder / "agent.log").read_text() + (folder / "server.log").read_text()
        heard = [event["id"] for event in listener.payloads("event")]
        return {
            "faults": dict(trial.faults),
            "events stored, each once": len(events),
            "tables pushed": len(trial.tables) - 1,
            "tables applied, each once (the rest were superseded or lost with the broker)": len(applied),
            "repeats heard by a plain subscriber": len(heard) - len(set(heard)),
        }


def main():
    if sys.argv[1:2] == ["--doomed"]:
        doomed_agent(sys.argv[2], sys.argv[3:])
        return
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    seed = int(sys.argv[2]) if len(sys.argv) > 2 else 1
    with tempfile.TemporaryDirectory() as folder:
        for name, figure in run_trial(Path(folder), count, seed).items():
            print(f"{name}: {figure}")


if __name__ == "__main__":
    main()
