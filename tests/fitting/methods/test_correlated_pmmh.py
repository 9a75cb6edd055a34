import jax
import numpy as np
import pytest

import ssm_jax as ssm
from ssm_jax.core.problem import prepare
from ssm_jax.filters import Bootstrap, ParticleFilter
from ssm_jax.filters.particle.correlated_filter import Correlated, FilterNoise
from ssm_jax.fitting.methods.correlated_pmmh import CorrelatedPMMH
from ssm_jax.numerics import trees
from tests.cases import Noisy, gaussian_series, series
from tests.filters import models


def estimates(model, data, correlation, count):
    """Pairs of log-likelihood estimates from noise with the given correlation."""
    moves, rows = Bootstrap(model), prepare(model, data).rows
    loop = ParticleFilter(Correlated(moves), 20, ess_threshold=1)

    def pair(keys):
        noise = FilterNoise.of(moves, len(data), 20, keys[0])
        both = trees.stack([noise, noise.nearby(keys[1], correlation)])
        return jax.vmap(lambda noise: loop.run(0, noise.beside(rows))[0].log_likelihood)(both)

    return np.asarray(jax.jit(jax.vmap(pair))(jax.random.split(jax.random.key(0), (count, 2)))).T


@pytest.mark.validate
def test_the_ordered_filter_is_unbiased_for_a_state_of_two_parts():
    values = estimates(models.LAGGED, models.LAGGED_DATA, 0.0, 3000).ravel()
    models.assert_mean(np.exp(values - models.lagged_by_statsmodels().llf), 1)


@pytest.mark.parametrize("process", [None, models.Simulated()], ids=["noise", "keys"])
def test_errors_cancel_between_filters_with_similar_noise(process):
    model = ssm.Model(process, {"y": Noisy()}) if process else models.GAUSSIAN
    first, second = estimates(model, series(y=gaussian_series(200)), 0.995, 200)
    assert first.var() > 4
    assert (first - second).var() < 0.1 * first.var()


def test_a_bad_correlation_is_refused():
    with pytest.raises(ValueError, match="correlation"):
        CorrelatedPMMH(correlation=1.0)
