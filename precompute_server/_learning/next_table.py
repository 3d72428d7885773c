"""The next table: wear and faults, each learnt with the other's failures allowed for."""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from edge_agent._table.file import from_bytes, to_bytes
from edge_agent._table.records import Table
from precompute_server._fleet.history import read_histories
from precompute_server._fleet.reader import reading
from precompute_server._learning.faults.update import FaultUpdate, fleet_experience, learn_faults
from precompute_server._learning.fleet.update import TableUpdate, learn
from precompute_server._parallel import Mapper


class NextTable(NamedTuple):
    update: TableUpdate
    """Its findings and validation are about wear. Its table, verdict and `better` take in the faults."""
    faults: FaultUpdate

    def report(self) -> dict[str, Any]:
        diagnosis = {"evidence": self.faults.evidence, "figures": self.faults.figures}
        return {"findings": self.update.reports, "validation": self.update.validation, "diagnosis": diagnosis}


def learn_table(folder: Path, prior: Table, incumbent: Table | None = None, mapper: Mapper = map) -> NextTable:
    """From the store in `folder`. Raises InputError."""
    with reading(folder) as fleet:
        experience, histories = fleet_experience(fleet, prior), read_histories(fleet)
    in_use = incumbent or prior
    faults = learn_faults(experience, histories, prior, in_use, in_use)
    update = learn(histories, prior, incumbent, mapper, sudden_rates=faults.failure_rates)
    table = update.table
    if table and update.better:
        faults = learn_faults(experience, histories, prior, table, in_use)
    elif faults.moved:
        reason = update.validation["verdict"].partition(": ")[2]
        verdict = f"A table is proposed for its faults and tests. Its wear is that of the one in use: {reason}"
        table, update = in_use, replace(update, validation=update.validation | {"verdict": verdict}, better=True)
    if table and faults.notes:
        table = from_bytes(to_bytes(replace(table, notes=table.notes | faults.notes)), "the learnt table")
    return NextTable(replace(update, table=table), faults)
