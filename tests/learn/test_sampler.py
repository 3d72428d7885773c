import numpy as np
import pytest
from scipy import signal, special, stats

from precompute_server._learning.sampler import diagnose, sample


def test_it_matches_the_conjugate_posterior_of_a_failure_rate():
    failures, hours, shape, rate = 7, 900.0, 2.0, 100.0

    def log_posterior(points):
        log_rate = points[:, 0]
        return shape * log_rate - rate * np.exp(log_rate) + failures * log_rate - hours * np.exp(log_rate)

    chain = sample(log_posterior, np.array([0.0]), np.array([3.0]))
    exact = stats.gamma(shape + failures, scale=1 / (rate + hours))
    assert chain.convergence.reached
    shares = [0.05, 0.5, 0.95]
    assert np.quantile(np.exp(chain.draws), shares) == pytest.approx(exact.ppf(shares), rel=0.05)
    integral = special.gammaln(shape + failures) - (shape + failures) * np.log(rate + hours)
    assert chain.log_evidence == pytest.approx(integral, abs=0.05)


def two_modes(apart, width):
    return lambda points: np.logaddexp(
        *(-np.sum((points - at) ** 2, axis=1) / (2 * width**2) for at in (-apart, apart))
    )


def test_chains_that_settle_on_different_modes_have_not_converged():
    convergence = sample(two_modes(3, 0.05), np.array([0.5, 0.0, 0.0]), np.ones(3), 2048).convergence
    assert not convergence.reached
    assert convergence.r_hat > 2


def test_modes_that_every_chain_crosses_are_both_drawn():
    chain = sample(two_modes(1, 0.4), np.zeros(2), np.ones(2))
    assert chain.convergence.reached
    assert np.mean(chain.draws[:, 0] > 0) == pytest.approx(0.5, abs=0.03)


def test_chains_that_start_far_from_the_posterior_arrive_or_say_that_they_have_not():
    def log_density(points):
        return -np.sum(points**2, axis=1) / 2

    chain = sample(log_density, np.full(3, 30.0), np.ones(3))
    assert chain.convergence.reached
    assert chain.draws.mean(axis=0) == pytest.approx(0, abs=0.1)
    assert not sample(log_density, np.full(3, 1e5), np.ones(3), 1024).convergence.reached


def test_effective_size_is_that_of_an_autoregressive_series():
    walks = signal.lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=(4000, 8, 1)), axis=0)
    r_hat, ess = diagnose(walks)
    assert r_hat < 1.01
    assert ess == pytest.approx(32000 * 0.2 / 1.8, rel=0.15)


@pytest.mark.parametrize("flaw", [np.arange(8)[:, None], np.linspace(0, 3, 500)[:, None, None]])
def test_chains_that_disagree_or_drift_have_not_converged(flaw):
    assert diagnose(np.random.default_rng(0).normal(size=(500, 8, 1)) + flaw).r_hat > 1.1
