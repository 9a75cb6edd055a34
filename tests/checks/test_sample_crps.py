"""`ssm.checks.crps`, against its definition and the closed form for a lognormal."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.scipy.stats import norm

from ssm_jax.checks import crps
from tests.filters.models import assert_mean

compiled = jax.jit(crps)


def five(low, high):
    return st.lists(st.integers(low, high), min_size=5, max_size=5).map(np.array)


@given(five(-3, 3), five(1, 9), st.integers(-4, 4))
def test_it_is_the_weighted_mean_over_distinct_pairs(x, weights, y):
    pairs = np.outer(weights, weights) * (1 - np.eye(5))
    spread = np.average(abs(x - x[:, None]), weights=pairs)
    expected = np.average(abs(x - y), weights=weights) - spread / 2
    np.testing.assert_allclose(compiled(x, y, np.log(weights)), expected, atol=1e-12)


def test_three_draws_give_the_score_of_a_lognormal_and_its_gradient_without_bias(float32):
    def exact(sd, y=1.5):
        z = jnp.log(y) / sd
        tail = norm.cdf(z - sd) + norm.cdf(sd / np.sqrt(2)) - 1
        return y * (2 * norm.cdf(z) - 1) - 2 * jnp.exp(sd**2 / 2) * tail

    def scores(sd):
        noise = np.random.default_rng(0).normal(size=(3, 20_000))
        return crps(jnp.exp(sd * noise), np.full(20_000, 1.5))

    found, expected = (jax.jit(lambda f=f: jax.jvp(f, (0.6,), (1.0,)))() for f in (scores, exact))
    jax.tree.map(assert_mean, found, expected)


def test_blanks_and_impossible_draws_count_for_nothing_but_an_overflow_shows():
    draws, observed = np.array([[1.0, 1.0], [3.0, 3.0], [np.nan, 5.0]]), np.array([0.0, np.nan])
    log_weights = np.array([0.0, 0.0, -np.inf])
    np.testing.assert_allclose(compiled(draws, observed, log_weights), [1.0, 0.0])
    slopes = jax.jit(jax.grad(lambda x: crps(x, observed, log_weights).sum()))(draws)
    np.testing.assert_allclose(slopes, [[1, 0], [0, 0], [0, 0]], atol=1e-12)
    assert np.isnan(compiled(draws, observed)[0])


@pytest.mark.parametrize("shapes", [[(1, 3), (3,)], [(4, 3), (4,)], [(4, 3), (3,), (3,)]])
def test_shapes_that_do_not_fit_are_refused(shapes):
    with pytest.raises(ValueError, match="shape"):
        crps(*map(np.zeros, shapes))
