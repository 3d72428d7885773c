"""Leave one unit out and predict its life, by `ground-station fit` and by ProgPy's particle filter.

python -m benchmarks.prognosis [FILE.csv THRESHOLD]...
"""

import importlib
import importlib.util
import multiprocessing
import os
import sys
from pathlib import Path
from typing import Any

import numpy as np

from edge_agent._prognostics import forms
from edge_agent._prognostics.matching import span
from edge_agent._table.records import Floats, Table
from precompute_server._learning.degradation.fitting import fit_paths
from precompute_server._learning.degradation.paths import DegradationPath, read_paths

DATA = Path(__file__).resolve().parents[2] / "shared" / "degradation"
SETS = [(DATA / "virkler.csv", 20.0), (DATA / "alloy-a.csv", 1.25), (DATA / "nasa-battery.csv", 1.5)]
SHARES = np.arange(1, 10) / 10
HALF = 4
ALPHA_LAMBDA = 0.2  # Of the life left.
ALPHA_HORIZON = 0.1  # Of the whole life.
PARTICLES = 2048
HAS_PROGPY = importlib.util.find_spec("progpy") is not None


def particle_filter(table: Table, course: DegradationPath, stops: Floats) -> list[Floats]:
    """ProgPy's filter, given the fitted table's own prior, wander and noise. Its particles run on in closed form."""
    progpy = importlib.import_module("progpy")
    (mechanism,), note = table.mechanisms, table.notes["fit"]
    sign, failed, wander = 1 if mechanism.rising else -1, mechanism.failed.draws[0], mechanism.wander * span(mechanism)
    chance = np.random.default_rng(0)
    np.random.seed(0)  # ProgPy resamples from the global generator.

    def limit(x: Any, level: Any) -> Floats:
        return forms.exposure_at(mechanism.form, sign, x["start"], x["exponent"], level)

    def next_state(self: Any, x: Any, _: Any, hours: float) -> Any:
        step = wander * np.sqrt(np.minimum(x["rate"] * hours / limit(x, failed), 1))
        moved = {"exposure": x["exposure"] + x["rate"] * hours, "wander": x["wander"] + chance.normal(0, step)}
        return self.StateContainer({key: x[key] for key in self.states} | moved)

    def output(self: Any, x: Any) -> Any:
        condition = forms.condition(mechanism.form, sign, x["start"], x["exponent"], x["exposure"])
        return self.OutputContainer(
            {"value": (condition + x["wander"] + mechanism.inspection_offset) * note["value_unit"]}
        )

    states = ["start", "exponent", "rate", "exposure", "wander"]
    members = {"inputs": [], "states": states, "outputs": ["value"], "events": [], "is_vectorized": True}
    model = type("Wear", (progpy.PrognosticsModel,), members | {"next_state": next_state, "output": output})()
    rates = np.exp(mechanism.log_rate / mechanism.exponent + mechanism.scatter)
    prior = zip(mechanism.start, mechanism.exponent, rates, strict=True)
    particles = [dict(zip(states, (*draw, 0.0, 0.0), strict=True)) for draw in prior][:PARTICLES]
    # As in matching, no reading counts as better than 0.2 % of the way to failure.
    noise = np.hypot(note["reading_sd"], 0.002 * span(mechanism) * note["value_unit"])
    estimator = progpy.state_estimators.ParticleFilter(
        model, progpy.uncertain_data.UnweightedSamples(particles), t0=-1e-12, measurement_noise={"value": noise}
    )
    hours, lives, seen = (course.times - note["time_origin"]) / note["time_per_hour"], [], 0
    for stop in stops:
        while seen < len(hours) and course.times[seen] <= stop:
            estimator.estimate(hours[seen], {}, {"value": course.values[seen]})
            seen += 1
        x = estimator.particles
        ahead = chance.normal(0, wander * np.sqrt(np.clip(1 - x["exposure"] / limit(x, failed), 0, 1)))
        ends = limit(x, failed - x["wander"] - ahead)
        alive = ends > x["exposure"]
        ages = (ends / x["rate"])[alive] if alive.any() else [estimator.t]
        lives.append(note["time_origin"] + np.percentile(ages, [5, 50, 95]) * note["time_per_hour"])
    return lives


def leave_out(courses: list[DegradationPath], index: int, threshold: float) -> Floats | None:
    """[method, share of life, percentile], over the true life. None for a unit whose life was not seen."""
    course = courses[index]
    life = course.crossing(threshold, bool(threshold > np.median([each.values[0] for each in courses])))
    if life is None or life == course.times[0]:
        return None
    fit = fit_paths(courses[:index] + courses[index + 1 :], threshold)
    origin = fit.model.scaling.origin
    stops = origin + SHARES * (life - origin)
    methods: list[Any] = [[fit.model.predict(course.until(stop)).life for stop in stops]]
    if HAS_PROGPY:
        methods.append(particle_filter(fit.table, course, stops))
    return (np.array(methods) - origin) / (life - origin)


def metrics(ratios: Floats) -> str:
    low, median, high = np.moveaxis(ratios, 2, 0)
    error = abs(median - 1)
    held = np.mean((low[:, HALF] <= 1) & (high[:, HALF] >= 1))
    stays_within = np.cumprod(error[:, ::-1] <= ALPHA_HORIZON, axis=1).sum(axis=1) / (len(SHARES) + 1)
    figures = [
        *np.median(error[:, [2, HALF, 6]], axis=0),
        held,
        np.median((high - low)[:, HALF]),
        np.mean(error[:, HALF] <= ALPHA_LAMBDA * (1 - SHARES[HALF])),
        stays_within.mean(),
    ]
    return "".join(f"{figure:>11.1%}" for figure in figures)


def main(arguments: list[str]) -> None:
    sets = [(Path(path), float(level)) for path, level in zip(arguments[::2], arguments[1::2], strict=True)] or SETS
    if not HAS_PROGPY:
        print("ProgPy is not installed, so its rows are left out: pip install progpy")
    headings = ("error 0.3", "error 0.5", "error 0.7", "held 0.5", "width 0.5", "a-l 0.5", "horizon")
    print(f"{'data':<24}{'units':>5} {'method':<10}" + "".join(f"{heading:>11}" for heading in headings))
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with multiprocessing.get_context("spawn").Pool() as pool:
        for path, threshold in sets:
            courses = [course for course in read_paths(path).values() if len(course.times)]
            results = pool.starmap(leave_out, [(courses, index, threshold) for index in range(len(courses))], 1)
            ratios = np.array([result for result in results if result is not None])
            for column, method in enumerate(("Rotorwatch", "ProgPy")[: 1 + HAS_PROGPY]):
                name = f"{path.stem} at {threshold:g}"
                print(f"{name:<24}{len(ratios):>5} {method:<10}{metrics(ratios[:, column])}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
