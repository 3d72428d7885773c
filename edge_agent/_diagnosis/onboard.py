"""The diagnosis that an alarm carries."""

from edge_agent._detectors.core.state import FlightState
from edge_agent._diagnosis.causes import table_diagnoser
from edge_agent._diagnosis.symptoms import Symptoms, alarm_test, results, suspect_motor
from edge_agent._prognostics.wear import WearState
from edge_agent._schema.codec import plain
from edge_agent._schema.messages import Diagnosis, Event
from edge_agent._table.records import Table


class OnboardDiagnosis:
    def __init__(self, table: Table) -> None:
        self._diagnoser = table_diagnoser(table)

    def explain(self, alarm: Event, flight: FlightState, symptoms: Symptoms, wear: WearState) -> Diagnosis | None:
        diagnoser = self._diagnoser
        if not diagnoser or alarm.severity == "info" or (test := alarm_test(alarm)) not in diagnoser.model.matrix.tests:
            return None
        if flight.upset and test == "motor_stopped":  # The ground stops propellers too, which the model does not know.
            return None
        motor = suspect_motor(alarm.component, symptoms)
        others = [other for other in flight.alarms.values() if other.flight == flight.id and other.severity != "info"]
        # After a crash, or with a motor stopped, the graded checks still hold what they saw before it.
        graded = {} if flight.upset or alarm.severity == "critical" else symptoms
        case = {
            "priors": diagnoser.priors(wear.prognosis().parts, motor),
            "tests": {
                name: "fail" if failed else "pass" for name, failed in results(graded, [*others, alarm], motor).items()
            },
            "alarm_test": test,
            "motor": motor,
        }
        return Diagnosis.from_dict(plain({**diagnoser.diagnose(case), "table": wear.bank.table.digest}))
