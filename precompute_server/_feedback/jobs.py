"""The heavy work, which runs in a process of its own and reads the fleet for itself."""

import hashlib
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

from edge_agent._table.file import from_bytes, to_bytes
from edge_agent._updates.selftest import proven_table
from precompute_server._feedback.extend import extend
from precompute_server._feedback.packs import pack_orders
from precompute_server._fleet.history import read_history
from precompute_server._fleet.reader import Fleet
from precompute_server._parallel import workers


class Result(NamedTuple):
    report: dict[str, Any]
    data: bytes | None
    """A table that is fit to be pushed."""

    @property
    def digest(self) -> str | None:
        return hashlib.sha256(self.data).hexdigest() if self.data else None


def learn_job(folder: Path, prior: bytes, incumbent: bytes | None, scheduler: str | None) -> Result:
    from precompute_server._learning.next_table import learn_table  # The sampler takes seconds to import.

    with workers(scheduler) as mapper:
        tables = from_bytes(prior, "the prior"), from_bytes(incumbent, "the table in use") if incumbent else None
        learnt = learn_table(folder, *tables, mapper if scheduler else map)
    update, report = learnt.update, learnt.report()
    report["findings"] = [*update.reports, *({"sentence": figure["sentence"]} for figure in learnt.faults.moved)]
    return Result(report, to_bytes(update.table) if update.table and update.better else None)


def extend_job(folder: Path, vehicle: str, data: bytes) -> Result:
    with closing(Fleet(folder)) as fleet:
        history = read_history(fleet, vehicle)
    table, sentences = extend(from_bytes(data, "the table in use"), history)
    if not sentences:
        return Result({"findings": [{"sentence": "The history so far gives nothing to extend."}]}, None)
    proven_table(extended := to_bytes(table), history.motor_count, "the extended table")
    return Result({"findings": [{"sentence": sentence} for sentence in sentences]}, extended)


def pack_job(folder: Path) -> dict[str, tuple[str, dict[str, Any]]]:
    with closing(Fleet(folder)) as fleet:
        return pack_orders(fleet)
