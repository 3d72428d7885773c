"""Seeded MCMC that says whether it converged."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from edge_agent._table.records import Floats

MAX_R_HAT = 1.02
MIN_ESS = 400.0
MAX_STEPS = 6400
_FIRST_STEPS = 400


class Chain(NamedTuple):
    draws: Floats
    """[draw, parameter], without the warm-up."""
    r_hat: Floats
    ess: Floats
    converged: bool


def sample(
    log_probability: Callable[[Floats], Floats], start: Floats, seed: int = 0, max_steps: int = MAX_STEPS
) -> Chain:
    """`start` is [walker, parameter]: 32 scattered walkers will do. `log_probability` takes many rows at once.

    The run doubles until it has converged or reached `max_steps`. Its first quarter is warm-up.
    """
    import emcee  # It brings in scipy.stats, which `fit` would wait for though it needs only `diagnose`.

    moves = [(emcee.moves.DEMove(), 0.9), (emcee.moves.StretchMove(), 0.1)]
    sampler = emcee.EnsembleSampler(*start.shape, log_probability, moves=moves, vectorize=True)
    state = emcee.State(start, random_state=np.random.RandomState(seed).get_state())
    steps = min(_FIRST_STEPS, max_steps)
    while True:
        state = sampler.run_mcmc(state, steps - sampler.iteration, skip_initial_state_check=True)
        walks = sampler.get_chain(discard=steps // 4)
        r_hat, ess = diagnose(walks)
        converged = bool((r_hat <= MAX_R_HAT).all() and (ess >= MIN_ESS).all())
        if converged or steps >= max_steps:
            return Chain(walks.reshape(-1, start.shape[1]), r_hat, ess, converged)
        steps = min(2 * steps, max_steps)


def diagnose(walks: Floats) -> tuple[Floats, Floats]:
    """Split R-hat and effective sample size of [step, walker, parameter]. Walkers that never move fail both."""
    half = len(walks) // 2
    halves = np.concatenate([walks[:half], walks[half : 2 * half]], axis=1)
    within = np.maximum(halves.var(axis=0, ddof=1).mean(axis=0), 1e-300)
    pooled = within * (half - 1) / half + halves.mean(axis=0).var(axis=0, ddof=1)
    spectrum = np.fft.rfft(halves - halves.mean(axis=0), 2 * half, axis=0)
    covariance = np.fft.irfft(np.abs(spectrum) ** 2, axis=0)[:half].mean(axis=1) / half
    correlation = 1 - (within - covariance) / pooled
    # Geyer's rule: add pairs of lags for as long as they stay positive.
    pairs = correlation[: half - half % 2].reshape(-1, 2, walks.shape[2]).sum(axis=1)
    time = 2 * (pairs * np.cumprod(pairs > 0, axis=0)).sum(axis=0) - 1
    return np.sqrt(np.minimum(pooled, within * 1e12) / within), half * halves.shape[1] / np.maximum(time, 1)
