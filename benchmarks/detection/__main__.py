import argparse
from pathlib import Path

from benchmarks.detection import airborne, crashes, false_alarms, history, motors, recorded, repeatability, weather
from benchmarks.detection.logs import FLIGHTS

SECTIONS = {
    section.__name__: section
    for section in (
        false_alarms.healthy,
        false_alarms.simulator,
        airborne.airborne,
        airborne.take_off_and_touchdown,
        motors.real_fades,
        motors.laid_over,
        motors.cross_validated,
        motors.sitl_hard,
        recorded.sitl,
        recorded.thrust_lost_everywhere,
        recorded.injected,
        recorded.injected_everywhere,
        recorded.crazypad,
        crashes.crashes,
        crashes.field_crashes,
        crashes.sensor_faults,
        history.after_earlier_flights,
        history.parts,
        weather.weather,
        repeatability.repeatability,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.detection")
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"default: all of {', '.join(SECTIONS)}")
    parser.add_argument("--flights", type=Path, default=FLIGHTS, metavar="FOLDER")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - SECTIONS.keys():
        parser.error(f"there is no section {unknown.pop()}")
    if not (arguments.flights / "sitl/labels.csv").exists():
        print(f"Skipped: the labelled flights are not in {arguments.flights}.")
        return
    print("| Case | Rotorwatch | Autopilot | Target |\n|---|---|---|---|")
    for name in arguments.sections or SECTIONS:
        for line in SECTIONS[name](arguments.flights):
            verdict = {True: "met", False: "**missed**", None: "none"}[line.met]
            print(f"| {line.case} | {line.result} | {line.autopilot} | {verdict} |", flush=True)


if __name__ == "__main__":
    main()
