"""Against pymavlink."""

import subprocess
import sys

from pymavlink.dialects.v20 import ardupilotmega

from benchmarks.detection.logs import FLIGHTS
from benchmarks.speed import Line, best_cpu_s, process_cpu_s
from firmware_bridge._protocols.mavlink.framing import Framer
from tests.support import command
from tests.support.daemon import tlog_frames

MERELY_READ = """
import sys
from pymavlink import mavutil
for path in sys.argv[1:]:
    log = mavutil.mavlink_connection(path)
    while log.recv_msg() is not None:
        pass
"""
READ_BYTES = 256


def replay():
    logs = sorted(FLIGHTS.rglob("*.tlog"))
    if not logs:
        yield Line("`replay`", f"skipped: no flights in {FLIGHTS}")
        return
    for what, files, repeats in (
        (f"all {len(logs)} .tlog files", logs, 2),
        ("one 3-minute .tlog", [FLIGHTS / "sitl/quad_healthy_calm_a.tlog"], 5),
    ):
        pairs = [
            (
                process_cpu_s(command("edge-agent", "replay", *files)),
                process_cpu_s([sys.executable, "-c", MERELY_READ, *files]),
            )
            for _ in range(repeats)
        ]
        ours, theirs = map(min, zip(*pairs, strict=True))
        yield Line(
            f"`replay` of {what}, whole process",
            f"{ours:.2f} s",
            f"`mavutil` reading: {theirs:.2f} s",
            "as fast",
            ours <= theirs,
        )
        sampler = [sys.executable, "-m", "benchmarks.speed.sampler", "replay", *files]
        yield Line("Its profile", subprocess.check_output(sampler, text=True).strip())


def decoding():
    log = FLIGHTS / "real/quiver-mavlink/pt1_108.tlog"
    if not log.exists():
        yield Line("MAVLink decoding", f"skipped: no {log}")
        return
    frames = [frame for _, frame in tlog_frames(log)]
    data = b"".join(frames)
    chunks = [data[start : start + READ_BYTES] for start in range(0, len(data), READ_BYTES)]

    def rate(decode):
        assert sum(len(decode(chunk) or ()) for chunk in chunks) == len(frames)
        return len(frames) / best_cpu_s(lambda: [decode(chunk) for chunk in chunks])

    ours, theirs = rate(Framer().feed), rate(ardupilotmega.MAVLink(None).parse_buffer)
    yield Line(
        "MAVLink decoding",
        f"{ours:,.0f} messages/s, {ours / theirs:.1f}×",
        f"`parse_buffer`: {theirs:,.0f}",
        "4×",
        ours >= 4 * theirs,
    )
