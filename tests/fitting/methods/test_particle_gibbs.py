import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ssm_jax as ssm
from ssm_jax import dist
from ssm_jax.core.problem import prepare
from ssm_jax.filters.particle.conditional_smc import conditional_smc
from ssm_jax.fitting.fit import fit
from ssm_jax.fitting.methods.pgas import PGAS
from ssm_jax.samplers.particle import gibbs_densities
from tests import oracles
from tests.cases import AR1, Noisy, series
from tests.filters import models
from tests.filters.models import COUNTS, Y, assert_mean, written
from tests.outside import assert_agrees


def renewed_paths(model, y, start, sweeps):
    """Independent chains of conditional SMC with three particles, from a poor start."""
    rows = prepare(model, series(y=y)).rows

    def chain(key):
        def sweep(path, key):
            return conditional_smc(ssm.filters.Bootstrap(model), rows, path, key, 3)[0], None

        return jax.lax.scan(sweep, start, jax.random.split(key, sweeps))[0]

    return np.asarray(jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), 1500)))


def test_conditional_smc_settles_on_a_skewed_smoothing_law():
    paths = renewed_paths(models.POISSON, COUNTS, np.zeros(8), 100)
    _, mean, sd = oracles.poisson(COUNTS)
    assert_mean(paths, mean)
    assert_mean((paths - mean) ** 2, sd**2)


@pytest.mark.validate
def test_conditional_smc_serves_a_discrete_state():
    y, stay = [0.2, 1.1, np.nan, 0.9], np.array([0.2, 0.7])
    model = written(
        lambda x, u: dist.Bernoulli(jnp.asarray(stay)[x]), initial=lambda u: dist.Bernoulli(0.4)
    )
    every = np.array(list(itertools.product([0, 1], repeat=4)))
    chances = np.column_stack([np.full(16, 0.4), stay[every[:, :-1]]])
    weights = stats.bernoulli.pmf(every, chances).prod(1) * np.nanprod(
        stats.norm.pdf(y, every, 0.6), 1
    )
    assert_mean(renewed_paths(model, y, np.zeros(4, int), 40), weights @ every / weights.sum())


def test_a_path_is_rebuilt_from_its_noise():
    model = ssm.Model(models.Gompertz(), {"y": models.Proportional()})
    rows, path = prepare(model, series(y=np.exp(Y))).rows, np.exp(np.arange(8.0) % 3)
    held = jax.jit(lambda x: gibbs_densities.GIVEN_NOISE.hold(model, rows, x))(path)
    np.testing.assert_allclose(held[1][:, 0], (np.log(path[1:] / path[:-1] ** 0.7) - 0.3) / 0.5)
    rebuilt = jax.jit(lambda held: gibbs_densities.GIVEN_NOISE.rebuild(model, rows, held))(held)[0]
    np.testing.assert_allclose(rebuilt, path)
    assert gibbs_densities.has_recoverable_noise(model)
    assert not gibbs_densities.has_recoverable_noise(written(lambda x, u: dist.Laplace(x, 1.0)))


class FromParameter(AR1):
    start: ssm.Scalar = 0.0

    def initial(self, u):
        return self.start


@pytest.mark.validate
def test_a_start_that_is_a_parameter_is_shared_by_exactly_observed_sites_of_unequal_length():
    y = [np.nan, np.nan, 2.0, 1.0, np.nan, 0.4]
    frame = pd.DataFrame({"t": [1, 2, 3, 4, 1, 2], "site": [*"aaaabb"], "y": y})
    model = ssm.Model(FromParameter(start=ssm.param(dist.Normal(0, 2))), {"y": ssm.Exact()})
    result = fit(model, ssm.Data(frame, "t", site="site"), PGAS(), progress=False, key=0)
    # Each site's first count is a normal regression on the start.
    slopes, variances, gaps = np.array([[0.49, 0.7], [0.3725, 0.25], [2.0 - 0.51, 0.4 - 0.3]])
    precision = 1 / 4 + np.sum(slopes**2 / variances)
    exact = {"mean": np.sum(slopes * gaps / variances) / precision, "sd": precision**-0.5}
    assert_agrees(result.params, pd.DataFrame(exact, ["start"]))
    np.testing.assert_allclose(result.states[:, :, 0, 0], result.params["start"])


def test_what_ancestor_sampling_cannot_serve_is_refused():
    model = ssm.Model(models.Simulated(), {"y": Noisy()})
    with pytest.raises(ssm.ModelError, match=r'"pgas".*no transition density.*"pmmh"'):
        fit(model, series(y=Y), PGAS(), progress=False, key=0)
