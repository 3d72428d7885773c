"""Rank the causes of an alarm, and choose the next thing to check.

It runs once, when the alarm is raised: a symptom that lasts is one piece of evidence, not a new one every second.
"""

from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from edge_agent._diagnosis.dmatrix import information
from edge_agent._diagnosis.model import DiagnosisModel, table_model
from edge_agent._table.records import Table

_MOST_AT_ONCE = 3
_LISTED = 0.01
_RIVAL_SHARE = 1 / 3
_WORTH_BITS = 0.02


class Diagnoser:
    def __init__(self, model: DiagnosisModel) -> None:
        self.model = model
        count = len(model.faults)
        cases = [case for size in range(_MOST_AT_ONCE + 1) for case in combinations(range(count), size)]
        self._cases = np.zeros((len(cases), count))
        for row, case in enumerate(cases):
            self._cases[row, list(case)] = 1

    def diagnose(self, case: Mapping[str, Any]) -> dict[str, Any]:
        """`case` holds `priors`, `tests` (pass or fail by name), `alarm_test` and `motor`. The result includes it."""
        matrix, results = self.model.matrix, case["tests"]
        is_alarm = np.array([test == case["alarm_test"] for test in matrix.tests])
        fails = replace(matrix, false_alarm=np.where(is_alarm, self.model.false_raise, matrix.false_alarm)).fail_chance(
            self._cases
        )
        priors = np.array([max(case["priors"].get(fault, 0), 1e-12) for fault in matrix.faults])
        logs = self._cases @ np.log(priors / (1 - priors))
        for index, test in enumerate(matrix.tests):
            if test in results:
                logs += np.log(fails[:, index] if results[test] == "fail" else 1 - fails[:, index])
        weights = np.exp(logs - logs.max())
        weights /= weights.sum()

        causes: list[dict[str, Any]] = []
        for chance, name, fault in sorted(
            zip(weights @ self._cases, matrix.faults, self.model.faults, strict=True), reverse=True
        ):
            if chance >= _LISTED or not causes:
                part = f"{fault.part}.{case['motor']}" if case["motor"] and fault.per_motor else fault.part
                causes.append(
                    {"fault": name, "part": part, "title": fault.title, "probability": round(float(chance), 4)}
                )
        bits = information(weights, fails)
        options = [
            (bits[index] / matrix.cost[index], test)
            for index, test in enumerate(matrix.tests)
            if test in self.model.instructions and test not in results and bits[index] > _WORTH_BITS
        ]
        next_test = max(options)[1] if options else None
        return {
            "causes": causes,
            "ambiguous": len(causes) > 1 and causes[1]["probability"] > _RIVAL_SHARE * causes[0]["probability"],
            "no_fault": round(float(weights[0]), 4),
            "next_test": next_test,
            "next_check": self.model.instructions.get(next_test or ""),
            **{key: case[key] for key in ("tests", "alarm_test", "motor", "priors")},
        }


def table_diagnoser(table: Table) -> Diagnoser | None:
    model = table_model(table)
    return Diagnoser(model) if model else None
