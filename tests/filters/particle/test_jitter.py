"""Jitter after resampling, against the Kalman filter and DAPPER's printed error."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ssm_jax as ssm
from benchmarks.reference_models import lorenz
from ssm_jax import dist
from tests.cases import AR1, Noisy, series
from tests.filters import models
from tests.filters.models import GAUSSIAN, Y, assert_mean, written


def test_a_model_with_no_noise_keeps_its_particles_apart_and_agrees_with_the_kalman_filter():
    # Its spread is stretched at each step, so without jitter one particle is soon left.
    model, y = written(lambda x, u: 1.3 * x), np.random.default_rng(0).normal(0, 0.6, 40)
    exact, data = ssm.kalman_filter(model, series(y=y)), series(y=y)
    found = models.replicated(model, data, num_particles=2000, count=40)
    assert_mean(np.exp(found.log_likelihood - exact.log_likelihood), 1)
    assert_mean(found.mean[:, -1], exact.mean[-1])
    assert len(np.unique(found.state.particles[0])) == 2000


def test_a_model_with_noise_is_not_jittered_unasked():
    default, plain, asked = (
        ssm.particle_filter(GAUSSIAN, series(y=Y), jitter=jitter, key=0).log_likelihood
        for jitter in (None, 0, 0.3)
    )
    assert default == plain != asked


def test_jitter_keeps_constants_and_signs():
    model = written(
        lambda x, u: {**x, "clock": x["clock"] + 1},
        lambda x, u: dist.Normal(x["part"], 0.3),
        lambda u: {"part": dist.LogNormal(-1.0, 1.0), "clock": 0.1},
    )
    options = {"ess_threshold": 1, "store": "particles", "key": 0}
    x = ssm.particle_filter(model, series(y=np.zeros(6)), **options).particles
    assert x["part"].min() > 0 and not np.ptp(x["clock"], axis=1).any()
    assert not np.isin(x["part"][-1], x["part"][0]).all()


class Decay(AR1):
    def step(self, x, u):
        return self.c * x


@pytest.mark.validate
def test_the_gradient_through_jitter_is_the_score():
    def slope(run):
        return jax.grad(lambda c: run(ssm.Model(Decay(c=c), {"y": Noisy()})).log_likelihood)(0.9)

    def estimate(key):
        return slope(lambda m: ssm.particle_filter(m, series(y=Y), num_particles=2000, key=key))

    exact = slope(lambda model: ssm.kalman_filter(model, series(y=Y)))
    assert_mean(jax.vmap(estimate)(jnp.arange(30)), exact)


@pytest.mark.validate
@pytest.mark.parametrize("ess_threshold", [lorenz.ESS_THRESHOLD, 0.5])
def test_lorenz_63_is_tracked_as_well_as_dapper_prints(ess_threshold, recwarn):
    """The weights may collapse at a row, with a warning, but the filter must recover."""
    model, errors = lorenz.LORENZ_63.model(), []
    options = {"num_particles": lorenz.PARTICLES, "ess_threshold": ess_threshold}
    for seed in range(9):
        truth, y = lorenz.LORENZ_63.simulated(1100, seed)
        found = ssm.particle_filter(model, ssm.Data.from_arrays({"y": y}), key=seed, **options)
        errors.append(lorenz.error(found.mean, truth, 100))
    assert np.mean(errors) < 1.1 * lorenz.PARTICLES_ERROR


COUNTED = written(lambda x, u: dist.Poisson(x + 1.0), initial=lambda u: dist.Poisson(3.0))


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (GAUSSIAN, {"jitter": 1.5}, "from 0 to 1"),
        (GAUSSIAN, {"jitter": True}, "from 0 to 1"),
        (GAUSSIAN, {"jitter": 0.1, "proposal": "twisted"}, "'twisted' cannot be jittered"),
        (COUNTED, {"jitter": 0.1}, "discrete state cannot be jittered"),
    ],
)
def test_jitter_is_refused_where_it_cannot_serve(model, options, message):
    with pytest.raises(ValueError, match=message):
        ssm.particle_filter(model, series(y=Y), key=0, **options)
