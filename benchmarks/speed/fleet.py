"""The real ground server, with 500 vehicles' messages through Mosquitto, and somebody looking at the page."""

import json
import statistics
import subprocess
import tempfile
import threading
import time
import urllib.request
from contextlib import closing
from pathlib import Path

from benchmarks.speed import Line, proc_field, running_cpu_s
from edge_agent._schema.codec import decode, encode, topic
from precompute_server._fleet.reader import Fleet
from precompute_server._simulation.scenario import Fault
from tests.support import command, wait_for
from tests.support.broker import Mosquitto, Subscriber
from tests.support.flying import new_pipeline, outcome, warnings
from tests.support.simulated import simulated

VEHICLES, SECONDS = 500, 60
EVENTS_A_SECOND = 20


def five_hundred():
    flown = outcome(new_pipeline(live=True), simulated(Fault("bearing", 30, 2, 0.3)))
    with tempfile.TemporaryDirectory() as name:
        broker = Mosquitto(Path(name))
        line = command("ground-station", "serve", "--broker", broker.url, "--state", Path(name, "ground"), "--port", 0)
        with subprocess.Popen(line, stdout=subprocess.PIPE, text=True) as server:
            try:
                url = next(text for text in server.stdout if "page" in text).split()[-1]
                yield from _load(server.pid, url, broker, flown, Path(name, "ground"))
            finally:
                server.terminate()
                server.wait()
                broker.kill()


def _load(pid, url, broker, flown, folder):
    def get(path):
        with urllib.request.urlopen(f"{url}api/v1/{path}") as reply:
            return json.load(reply)

    def look():
        while not done.wait(1.5):
            began = time.monotonic()
            online.append(sum(vehicle["liveness"] == "online" for vehicle in get("fleet")["vehicles"]))
            waits.append(time.monotonic() - began)

    wait_for(lambda: not get("station")["broker_problem"], "the server")
    fleet, done, waits, online = Subscriber(broker.port, topic("+", "in/ack")), threading.Event(), [], []
    health, alarm, viewer = encode(flown["health"][20]), warnings(flown["event"])[0], threading.Thread(target=look)
    viewer.start()
    began, cpu, events = time.monotonic(), running_cpu_s(pid), 0
    for tick in range(VEHICLES * SECONDS):
        time.sleep(max(began + tick / VEHICLES - time.monotonic(), 0))
        fleet.client.publish(topic(f"v{tick % VEHICLES}", "health"), health)
        if tick % (VEHICLES // EVENTS_A_SECOND) == 0:
            events += 1
            fleet.client.publish(topic(f"v{events % VEHICLES}", "event"), encode({**alarm, "id": f"e{events}"}), qos=1)
    share = (running_cpu_s(pid) - cpu) / (time.monotonic() - began)
    done.set()
    viewer.join()
    time.sleep(1)
    fleet.close()
    with closing(Fleet(folder)) as store:
        stored = sum(1 for _ in store.events())
    acknowledged = sum(len(decode(raw)["ids"]) for _, raw in fleet.messages)
    text = f"{stored:,} of {events:,} events stored, {acknowledged:,} acknowledged; {min(online[1:])} online throughout"
    yield Line(
        f"Ground server, {VEHICLES} vehicles at 1 Hz for {SECONDS} s",
        text,
        "",
        "none lost",
        stored == acknowledged == events,
    )
    yield Line(
        "Its fleet view meanwhile",
        f"median {statistics.median(waits) * 1e3:.0f} ms, worst {max(waits) * 1e3:.0f} ms (wall)",
        "",
        "under 1 s",
        max(waits) < 1,
    )
    yield Line(
        "Its cost, with that viewer", f"{share:.0%} of a core, {proc_field(pid, 'status', 'VmHWM') / 1024:.0f} MiB"
    )
