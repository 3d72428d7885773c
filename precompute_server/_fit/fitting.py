"""From measured courses to a table."""

from dataclasses import dataclass

import numpy as np

from edge_agent._table.file import from_bytes, to_bytes
from edge_agent._table.records import Form, Table
from edge_agent._table.validate import MAX_DRAWS
from precompute_server._fit.calibration import Calibration, calibrate
from precompute_server._fit.frame import Frame, choose_frame
from precompute_server._fit.population import Posterior, sample_population
from precompute_server._fit.readings import Course
from precompute_server._fit.shapes import Evidence, weigh_forms
from precompute_server._learning.sampler import MAX_R_HAT, MIN_ESS, diagnose

MAX_UNITS = 300
_MOST_READINGS = 80
_STEPS = (500, 1500, 5000)
_SEED = 0


@dataclass(frozen=True)
class Fit:
    data: bytes
    """The table's file."""
    table: Table
    """As read back from that file."""
    evidence: Evidence
    posterior: Posterior
    form_scores: dict[Form, float]
    """Log evidence, relative to the chosen form's."""
    r_hat: float
    effective_samples: float
    frame: Frame
    calibration: Calibration
    units: int
    failures: int


def fit_courses(courses: list[Course], threshold: float) -> Fit:
    """The same courses always give the same table. Raises ValueError if they cannot support one."""
    chance = np.random.default_rng(_SEED)
    courses = [course for course in courses if len(course.times)]
    frame = choose_frame(courses, threshold)
    # In an order of their own, so that the order of the rows changes nothing.
    courses.sort(key=lambda course: (course.values.tolist(), course.times.tolist()))
    if len(courses) > MAX_UNITS:
        courses = [courses[index] for index in chance.choice(len(courses), MAX_UNITS, replace=False)]
    fits = weigh_forms([frame.scaled(course).thinned(_MOST_READINGS) for course in courses], frame.rising)
    evidence = fits[0]
    posterior, r_hat, effective_samples = _converged(evidence, chance)
    calibration = calibrate(frame, courses, evidence, posterior, chance)
    data = to_bytes(calibration.table(frame, evidence, posterior.new_units(MAX_DRAWS, chance)))
    return Fit(
        data=data,
        table=from_bytes(data, "the fit"),
        evidence=evidence,
        posterior=posterior,
        form_scores={fit.shape.form: fit.score - evidence.score for fit in fits},
        r_hat=r_hat,
        effective_samples=effective_samples,
        frame=frame,
        calibration=calibration,
        units=len(courses),
        failures=sum(course.crossing(threshold, frame.rising) is not None for course in courses),
    )


def _converged(evidence: Evidence, chance: np.random.Generator) -> tuple[Posterior, float, float]:
    for steps in _STEPS:
        posterior = sample_population(evidence, steps, chance)
        rows, columns = np.triu_indices(len(evidence.shape.names), 1)
        sd = posterior.part_to_part_sd
        correlations = posterior.covariances[..., rows, columns] / (sd[..., rows] * sd[..., columns])
        r_hat, ess = diagnose(np.concatenate([posterior.means, np.log(sd), correlations], axis=2))
        if r_hat.max() <= MAX_R_HAT and ess.min() >= MIN_ESS:
            return posterior, float(r_hat.max()), float(ess.min())
    raise ValueError(
        f"the fit did not converge (R-hat {r_hat.max():.3f}, effective sample size {ess.min():.0f}); "
        "add units, or follow them nearer to the threshold"
    )
