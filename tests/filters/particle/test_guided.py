import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import ssm_jax as ssm
from ssm_jax import dist
from tests import oracles
from tests.cases import AR1, Noisy, series
from tests.filters import models
from tests.filters.models import COUNTS, GAUSSIAN, POISSON, Y, assert_mean, replicated, written

SIMULATED = ssm.Model(models.Simulated(), {"y": Noisy()})


def test_a_fully_adapted_filter_has_equal_weights_however_precise_the_data():
    model = ssm.Model(AR1(), {"y": Noisy(1e-3)})
    result = replicated(model, series(y=Y), proposal="auto", look_ahead="auto", ess_threshold=1)
    assert_mean(np.exp(result.log_likelihood - oracles.gaussian(Y, tau=1e-3)[0]), 1)
    np.testing.assert_allclose(result.ess, 30)


@pytest.mark.validate
def test_the_automatic_proposal_serves_lags_and_missing_components():
    result = replicated(models.LAGGED, models.LAGGED_DATA, proposal="auto")
    assert_mean(np.exp(result.log_likelihood - models.lagged_by_statsmodels().llf), 1)
    np.testing.assert_allclose(result.ess[:, 0], 30)


@pytest.mark.validate
def test_automatic_guides_are_unbiased_for_counts():
    result = replicated(POISSON, series(y=COUNTS), proposal="auto", look_ahead="auto")
    assert_mean(np.exp(result.log_likelihood - oracles.poisson(COUNTS)[0]), 1)
    assert result.ess.mean(axis=0).min() > 10


def test_a_count_far_in_the_tail_is_found(float32):
    result = replicated(POISSON, series(y=[300]), proposal="auto")
    exact = integrate.quad(
        lambda x: stats.norm.pdf(x, 1, 0.8) * stats.poisson.pmf(300, np.exp(x)), 5, 6.5, epsabs=0
    )[0]
    assert_mean(np.exp(result.log_likelihood) / exact, 1)
    assert result.ess.mean() > 25


def toward_the_count(model, x, u):
    return dist.Normal((model.process.step(x, u).mean + jnp.log(u["y"] + 0.5)) / 2, 0.8)


def test_a_users_proposal_is_reweighted_and_gives_way_at_a_blank():
    result = replicated(POISSON, series(y=COUNTS), proposal=toward_the_count)
    assert_mean(np.exp(result.log_likelihood - oracles.poisson(COUNTS)[0]), 1)
    np.testing.assert_allclose(result.log_likelihood_increments[:, 3], 0, atol=1e-14)


def backwards(model, x, u):
    """Prefers the wrong particles, rules some out, and is NaN at a blank."""
    return jnp.where(x > 1.5, -jnp.inf, 0.5 * jnp.abs(x - u["y"]))


@pytest.mark.parametrize(
    ("model", "guess", "threshold"), [(GAUSSIAN, backwards, 0.7), (SIMULATED, "auto", 1)]
)
def test_a_poor_look_ahead_adds_no_bias(model, guess, threshold):
    result = replicated(model, series(y=Y), look_ahead=guess, ess_threshold=threshold)
    assert_mean(np.exp(result.log_likelihood - oracles.gaussian(Y)[0]), 1)


@pytest.mark.validate
def test_the_gradient_of_a_guided_filter_is_the_score():
    model = ssm.Model(AR1(sigma=ssm.param(dist.HalfNormal())), POISSON.observations)

    def estimate(sigma, key):
        options = {"num_particles": 50, "proposal": "auto", "params": {"sigma": sigma}}
        return ssm.particle_filter(model, series(y=COUNTS), key=key, **options).log_likelihood

    run = jax.jit(jax.vmap(jax.value_and_grad(estimate), (None, 0)))
    value, slope = run(0.5, np.arange(2000))
    low, exact, high = (oracles.poisson(COUNTS, sigma=0.5 + h)[0] for h in (-1e-5, 0, 1e-5))
    assert_mean(np.exp(value - exact) * slope, (high - low) / 2e-5)


@pytest.mark.parametrize(
    ("model", "proposal", "message"),
    [
        (SIMULATED, "auto", "Simulated does not allow"),
        (SIMULATED, toward_the_count, "transition density"),
        (ssm.Model(AR1(), {"y": ssm.Exact()}), toward_the_count, "Exact"),
        (written(lambda x, u: dist.Normal(x, 1.0)), lambda model, x, u: x, "continuous distr"),
    ],
)
def test_a_proposal_that_cannot_be_weighted_is_refused(model, proposal, message):
    with pytest.raises(ssm.ModelError, match=message):
        ssm.particle_filter(model, series(y=Y), proposal=proposal, key=0)
