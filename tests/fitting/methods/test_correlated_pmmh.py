import jax
import numpy as np
import pytest

import ssm_jax as ssm
from ssm_jax.core.problem import prepare
from ssm_jax.filters import ParticleFilter
from ssm_jax.filters.particle.correlated_filter import CorrelatedFilter, FilterNoise
from ssm_jax.fitting.fit import fit
from ssm_jax.fitting.methods.correlated_pmmh import CorrelatedPMMH
from tests.cases import Noisy, gaussian_series, series
from tests.filters import models


def estimates(model, data, correlation, count):
    """Pairs of log-likelihood estimates from noise with the given correlation."""
    rows, rng = prepare(model, data).rows, np.random.default_rng(0)

    def pair(leaf):
        first, other = rng.normal(size=(2, count, *leaf.shape))
        return np.concatenate([first, correlation * first + np.sqrt(1 - correlation**2) * other])

    noise = jax.tree.map(pair, FilterNoise.zeros(model, rows.t.shape, 20))
    loop = ParticleFilter(CorrelatedFilter(model), 20, ess_threshold=1)
    run = jax.jit(jax.vmap(lambda noise: loop.run(0, (rows, noise))[0].log_likelihood))
    return np.asarray(run(noise)).reshape(2, count)


@pytest.mark.validate
def test_the_ordered_filter_is_unbiased_for_a_state_of_two_parts():
    values = estimates(models.LAGGED, models.LAGGED_DATA, 0.0, 3000).ravel()
    models.assert_mean(np.exp(values - models.lagged_by_statsmodels().llf), 1)


def test_errors_cancel_between_filters_with_similar_noise():
    first, second = estimates(models.GAUSSIAN, series(y=gaussian_series(200)), 0.995, 200)
    assert first.var() > 4
    assert (first - second).var() < 0.1 * first.var()


def test_a_simulator_and_a_bad_correlation_are_refused():
    model = ssm.Model(models.Simulated(), {"y": Noisy()})
    with pytest.raises(ssm.ModelError, match=r'draws from a key.*"pmmh"'):
        fit(model, series(y=models.Y), CorrelatedPMMH(), progress=False, key=0)
    with pytest.raises(ValueError, match="correlation"):
        CorrelatedPMMH(correlation=1.0)
