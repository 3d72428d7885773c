"""From measured paths to a table."""

from dataclasses import dataclass

import numpy as np

from edge_agent._table.file import from_bytes, to_bytes
from edge_agent._table.records import Form, Table
from edge_agent._table.validate import MAX_DRAWS
from precompute_server._learning.degradation.calibration import Calibration, calibrate
from precompute_server._learning.degradation.likelihood import FormFit, fit_forms
from precompute_server._learning.degradation.paths import DegradationPath
from precompute_server._learning.degradation.scaling import Scaling, choose_scaling
from precompute_server._learning.population import Posterior, sample_population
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
    form_fit: FormFit
    posterior: Posterior
    form_scores: dict[Form, float]
    """Log evidence, relative to the chosen form's."""
    r_hat: float
    effective_samples: float
    scaling: Scaling
    calibration: Calibration
    units: int
    failures: int


def fit_paths(paths: list[DegradationPath], threshold: float) -> Fit:
    """The same paths always give the same table. Raises ValueError if they cannot support one."""
    chance = np.random.default_rng(_SEED)
    paths = [path for path in paths if len(path.times)]
    scaling = choose_scaling(paths, threshold)
    # In an order of their own, so that the order of the rows changes nothing.
    paths.sort(key=lambda path: (path.values.tolist(), path.times.tolist()))
    if len(paths) > MAX_UNITS:
        paths = [paths[index] for index in chance.choice(len(paths), MAX_UNITS, replace=False)]
    fits = fit_forms([scaling.scaled(path).thinned(_MOST_READINGS) for path in paths], scaling.rising)
    form_fit = fits[0]
    posterior, r_hat, effective_samples = _converged(form_fit, chance)
    calibration = calibrate(scaling, paths, form_fit, posterior, chance)
    data = to_bytes(calibration.table(scaling, form_fit, posterior.new_units(MAX_DRAWS, chance)))
    return Fit(
        data=data,
        table=from_bytes(data, "the fit"),
        form_fit=form_fit,
        posterior=posterior,
        form_scores={fit.shape.form: fit.score - form_fit.score for fit in fits},
        r_hat=r_hat,
        effective_samples=effective_samples,
        scaling=scaling,
        calibration=calibration,
        units=len(paths),
        failures=sum(path.crossing(threshold, scaling.rising) is not None for path in paths),
    )


def _converged(form_fit: FormFit, chance: np.random.Generator) -> tuple[Posterior, float, float]:
    for steps in _STEPS:
        posterior = sample_population(form_fit, steps, chance)
        rows, columns = np.triu_indices(len(form_fit.shape.names), 1)
        sd = posterior.part_to_part_sd
        correlations = posterior.covariances[..., rows, columns] / (sd[..., rows] * sd[..., columns])
        r_hat, ess = diagnose(np.concatenate([posterior.means, np.log(sd), correlations], axis=2))
        if r_hat.max() <= MAX_R_HAT and ess.min() >= MIN_ESS:
            return posterior, float(r_hat.max()), float(ess.min())
    raise ValueError(
        f"the fit did not converge (R-hat {r_hat.max():.3f}, effective sample size {ess.min():.0f}); "
        "add units, or follow them nearer to the threshold"
    )
