"""Put what the fleet shows about faults and tests into a table's diagnosis, and say what moved."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from edge_agent._diagnosis.model import DiagnosisModel, table_model
from edge_agent._prognostics.wear import WearState
from edge_agent._table.records import Table
from precompute_server._fleet.history import History
from precompute_server._fleet.reader import Fleet
from precompute_server._learning.faults.cases import Experience, read_experience
from precompute_server._learning.faults.estimation import Estimates, Evidence, estimate
from precompute_server._learning.faults.pooling import Estimate

FEWEST_VEHICLES = 3
_AS_MODELLED = "diagnosis_as_modelled"
_CHANCE = 0.001  # On each side. About a hundred figures are looked at.
_HAZARD_HOURS = 1.0
_EVIDENCE = {
    "mtbf_hours": "{count:.1f} sudden faults in {exposure:.0f} part-hours",
    "abrupt": "{count:.1f} of {exposure:.1f} faults",
    "life_hours": "{count:.1f} failures in {exposure:.0f} h flown with the fault",
    "detects": "{count:.1f} of {exposure:.1f} runs with the fault",
    "false_raise": "{count:.0f} false alarms in {exposure:.0f} runs",
}
_LIMITS = {"false_raise": (1e-9, 0.5), "abrupt": (0.0, 1.0), "detects": (0.0, 1.0)}


class FaultUpdate(NamedTuple):
    figures: list[dict[str, Any]]
    """Those on which there is any evidence."""
    evidence: dict[str, int]
    notes: dict[str, Any]
    """For the next table. Empty if too few vehicles have flown."""
    failure_rates: dict[str, float]
    """By kind of part, the failures an hour that are not wear."""

    @property
    def moved(self) -> list[dict[str, Any]]:
        return [figure for figure in self.figures if figure["moved"]]

    def lines(self) -> list[str]:
        if not self.notes:
            few = 0 < self.evidence["vehicles"] < FEWEST_VEHICLES
            return [f"Faults and tests are learnt from {FEWEST_VEHICLES} vehicles or more."] if few else []
        return [
            "Faults and tests: {flights} flights of {vehicles} vehicles, {faults_found} faults found and {failures}"
            " failures. {alarms_without_finding} of {alarms} alarms have no finding, and {flights_without_passes}"
            " flights do not say which tests ran.".format(**self.evidence),
            *(f"  {figure['sentence']}" for figure in self.moved),
            f"  {len(self.figures) - len(self.moved)} figures are within chance of the table's; --json lists them.",
        ]


def as_modelled(table: Table) -> DiagnosisModel | None:
    """Learning always starts from the model's own figures, which a learnt table keeps, so no flight counts twice."""
    return table_model(replace(table, notes={"diagnosis": _modelled(table)}))


def fleet_experience(fleet: Fleet, prior: Table) -> list[Experience]:
    return read_experience(fleet, model) if (model := as_modelled(prior)) else []


def learn_faults(
    fleet: Sequence[Experience], histories: Sequence[History], prior: Table, wear: Table, in_use: Table
) -> FaultUpdate:
    """`wear` says what wear explains. A figure has moved if the fleet rules out that of the table `in_use`."""
    cases = [case for each in fleet for case in each.cases]
    sorties = [sortie for each in fleet for sortie in each.sorties]
    evidence = {
        "vehicles": len(fleet),
        "flights": len(sorties),
        "flights_without_passes": sum(sortie.passed is None for sortie in sorties),
        "faults_found": sum(not case.failed for case in cases),
        "failures": sum(case.failed for case in cases),
        "alarms": sum(len(each.alarms) for each in fleet),
        "alarms_without_finding": sum(alarm.found is None for each in fleet for alarm in each.alarms),
    }
    if not (model := as_modelled(prior)) or len(fleet) < FEWEST_VEHICLES:
        return FaultUpdate([], evidence, {}, {})
    by_vehicle = {history.vehicle: history for history in histories}
    found = estimate(model, [_evidence(each, by_vehicle[each.vehicle], wear) for each in fleet])
    diagnosis, figures = copy.deepcopy(_modelled(prior)), []
    current = dict(_values(table_model(in_use) or model))
    for (path, modelled), posterior in zip(_values(model), _posteriors(found), strict=True):
        if posterior.exposure and (posterior.prior < 1 or not posterior.is_share) and posterior.prior:
            figures.append(figure := _describe(path, modelled, current.get(path, modelled), posterior))
            section = diagnosis
            for key in path[:-1]:
                section = section[key]
            section[path[-1]] = figure["value"]
    notes = {"diagnosis": diagnosis, _AS_MODELLED: _modelled(prior)}
    return FaultUpdate(figures, evidence, notes, found.failure_rates)


def _modelled(table: Table) -> Any:
    return table.notes.get(_AS_MODELLED, table.notes.get("diagnosis", {}))


def _evidence(experience: Experience, history: History, table: Table) -> Evidence:
    """The history is flown again, to see how worn each case's part was before the flight that first showed it."""
    hazards, due = [0.0] * len(experience.cases), dict[str, list[int]]()
    for index, case in enumerate(experience.cases):
        due.setdefault(experience.sorties[case.start].ids[0], []).append(index)
    wear = WearState(table, history.motor_count, history.skipped_motors)
    for record in history.records:
        if not due:
            break
        for index in due.pop(record.id, ()):
            case, hours = experience.cases[index], _HAZARD_HOURS
            risks = [
                0.0 if part in wear.failed else risk / hours
                for part, risk in wear.part_risks(hours).items()
                if part.partition(".")[0] == case.part and case.is_on(part.partition(".")[2])
            ]
            hazards[index] = sum(risks) / max(len(risks), 1)
        for entry in record.entries:
            wear.apply(entry)
    return Evidence(experience, len(wear.bank.motors(True)), hazards)


def _values(model: DiagnosisModel) -> Iterator[tuple[tuple[str, ...], float]]:
    """Each figure that can be learnt, and its place in the model file."""
    matrix = model.matrix
    for key in ("mtbf_hours", "abrupt", "life_hours"):
        for name, fault in zip(matrix.faults, model.faults, strict=True):
            yield ("faults", name, key), getattr(fault, key)
    for name, row in zip(matrix.faults, matrix.detects.tolist(), strict=True):
        yield from ((("faults", name, "detects", t), d) for t, d in zip(matrix.tests, row, strict=True) if d)
    for test, chance in zip(matrix.tests, model.false_raise.tolist(), strict=True):
        yield ("tests", test, "false_raise"), chance


def _posteriors(found: Estimates) -> list[Estimate]:
    """In the order of `_values`."""
    return [*found.rate, *found.abrupt, *found.ripening, *found.fails.values(), *found.false_raise]


def _describe(path: tuple[str, ...], modelled: float, in_use: float, posterior: Estimate) -> dict[str, Any]:
    def figure(value: float) -> float:
        """Hours are the inverse of a rate, and `detects` is in proportion to the chance that the test fails."""
        ratio = max(value, 1e-300) / posterior.prior
        low, high = _LIMITS.get(path[2], (1e-3, 1e9))
        return float(f"{min(max(modelled * ratio if posterior.is_share else modelled / ratio, low), high):.3g}")

    p05, p95 = sorted(figure(posterior.quantile(level)) for level in (0.05, 0.95))
    low, high = sorted(figure(posterior.quantile(level)) for level in (_CHANCE, 1 - _CHANCE))
    name, value = ".".join(path[1:]), figure(posterior.mean)
    counts = {"count": round(posterior.events, 2), "exposure": round(posterior.exposure, 2)}
    return {
        "figure": name,
        "modelled": modelled,
        "in_use": in_use,
        "value": value,
        "p05": p05,
        "p95": p95,
        **counts,
        "moved": not min(low, value) <= in_use <= max(high, value),
        "sentence": f"{name}: {in_use:g} becomes {value:g} ({p05:g} to {p95:g}), on "
        f"{_EVIDENCE[path[2]].format(**counts)}.",
    }
