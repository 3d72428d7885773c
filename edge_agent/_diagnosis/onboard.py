"""The diagnosis that an alarm carries."""

from typing import Any

from edge_agent._detectors.check import Context
from edge_agent._diagnosis import symptoms
from edge_agent._diagnosis.causes import Diagnoser
from edge_agent._prognostics.wear import WearState


def explain(alarm: dict[str, Any], diagnoser: Diagnoser, context: Context, wear: WearState) -> dict[str, Any] | None:
    test = symptoms.alarm_test(alarm)
    if test not in diagnoser.model.matrix.tests or alarm["severity"] == "info":
        return None
    if context.upset and test == "motor_stopped":  # The ground stops propellers too, and the model does not know that.
        return None
    motor = symptoms.suspect_motor(alarm["component"], context.symptoms)
    others = [
        other
        for other in context.alarms.open.values()
        if other["flight"] == context.flight and other["severity"] != "info"
    ]
    # After a crash, or with a motor stopped, the graded checks still hold what they saw before it.
    graded = {} if context.upset or alarm["severity"] == "critical" else context.symptoms
    results = symptoms.results(graded, [*others, alarm], motor)
    case = {
        "priors": diagnoser.priors(wear.prognosis().parts, motor),
        "tests": {name: "fail" if failed else "pass" for name, failed in results.items()},
        "alarm_test": test,
        "motor": motor,
    }
    return {**diagnoser.diagnose(case), "table": wear.bank.table.digest}
