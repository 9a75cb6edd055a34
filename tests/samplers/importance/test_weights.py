"""The engine's arithmetic on the host, against closed forms and SciPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from ssm_jax.samplers import bridge
from ssm_jax.samplers.importance import mixture, weights
from ssm_jax.samplers.importance.mixture import Mixture
from ssm_jax.samplers.importance.verdict import Verdict

LOG_WEIGHTS = st.lists(st.floats(-1e6, 1e6) | st.just(-np.inf), min_size=1, max_size=40).map(
    lambda values: np.array([*values, 0.0])
)


@pytest.mark.parametrize("shape", [-0.3, 0.2, 0.9])
def test_pareto_k_finds_the_shape_of_a_tail(shape):
    draws = stats.genpareto(shape).rvs(100_000, random_state=0)
    # The estimate's sd is (1 + k) / sqrt(n), and it uses 3 sqrt(100,000) draws.
    assert abs(weights.pareto_k(np.log(draws)) - shape) < 4 * (1 + shape) / np.sqrt(948)


def test_a_verdict_names_what_is_wrong():
    rng = np.random.default_rng(0)
    even, heavy = 0.3 * rng.normal(size=8000), np.log(1 + 0.02 * rng.pareto(0.9, 8000))
    assert Verdict.of(even, 1600).fault is None
    assert Verdict.of(np.zeros(8000), 1600).fault is None
    assert "worth only" in Verdict.of(10 * even, 1600).fault
    assert "Pareto k" in Verdict.of(heavy, 1).fault
    assert Verdict.of(even, 1600, other_modes=0.1).remedy == "pmmh"


@given(LOG_WEIGHTS, st.integers(1, 50))
def test_resampling_gives_each_its_share_to_within_one(log_weights, count):
    shares = weights.normalised(log_weights)
    index = weights.resample(np.random.default_rng(0), shares, count)
    copies = np.bincount(index, minlength=len(shares))
    assert np.all(np.abs(copies - count * shares) < 1 + 1e-9) and not copies[shares == 0].any()
    assert np.all(np.diff(index) >= 0)


@given(LOG_WEIGHTS, st.integers(1, 20))
def test_tempered_weights_are_a_power_of_the_weights(log_weights, size):
    found, power = weights.tempered(log_weights, size)
    assert 0 < power <= 1
    np.testing.assert_allclose(found, special.softmax(power * log_weights), atol=1e-12)


def test_chains_share_no_weighted_draw():
    index = weights.resample_apart(np.random.default_rng(0), np.linspace(0, 5, 400), 4, 150)
    np.testing.assert_array_equal(index // 100, np.arange(4)[:, None].repeat(150, 1))


def two_laws():
    covariances = np.array([[[1.0, 0.9], [0.9, 4.0]], [[1e-6, 0.0], [0.0, 1e4]]])
    return Mixture.of(np.array([0.3, 0.7]), np.array([[0.0, 1.0], [5.0, -2.0]]), covariances, 5.0)


def test_a_mixture_draws_from_the_density_that_it_states():
    both = two_laws()
    points = both.draw(np.random.default_rng(0), 20_000)
    first = stats.multivariate_t(both.means[0], both.covariances[0], 5)
    near = points[points[:, 0] < 4.9]
    np.testing.assert_allclose(both.log_terms(near)[0], np.log(0.3) + first.logpdf(near))

    def cdf(x):
        return 0.3 * stats.t.cdf(x, 5, 1, 2) + 0.7 * stats.t.cdf(x, 5, -2, 100)

    assert stats.kstest(points[:, 1], cdf).pvalue > 1e-4


def test_a_mixture_is_fitted_to_weighted_points():
    points = np.random.default_rng(0).uniform(-8, 8, (20_000, 1))
    density = 0.2 * stats.norm.pdf(points[:, 0], -3, 0.3) + 0.8 * stats.norm.pdf(points[:, 0], 2, 1)
    start = Mixture.of(np.ones(2), np.array([[-2.0], [1.0]]), np.ones((2, 1, 1)), 15.0)
    found = mixture.refit(start, points, density / density.sum(), 6)
    # The narrow law has about 1,300 effective points.
    np.testing.assert_allclose(found.shares, [0.2, 0.8], atol=0.02)
    np.testing.assert_allclose(found.means.ravel(), [-3, 2], atol=0.06)
    np.testing.assert_allclose(found.roots.ravel(), [0.3, 1], rtol=0.08)


def test_the_bridge_gives_a_skewed_integral_and_its_error():
    def log_target(x):
        return np.sum(2 * x - np.exp(x), axis=-1) + 5.0

    def error(seed):
        rng = np.random.default_rng(seed)
        draws = np.log(rng.gamma(2, size=(4, 300, 10)))
        found, se = bridge.log_evidence(draws, log_target(draws), log_target, rng)
        return (found - 5.0) / se

    errors = np.array([error(seed) for seed in range(40)])
    assert abs(errors.mean()) < 4 / np.sqrt(40) and abs(errors.std() - 1) < 4 / np.sqrt(80)
