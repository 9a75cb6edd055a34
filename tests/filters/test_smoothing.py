import jax
import numpy as np
import pandas as pd
import pytest

import ssm_jax as ssm
from ssm_jax import smooth
from tests import oracles
from tests.cases import AR1, Noisy, series
from tests.filters import models
from tests.filters.models import COUNTS, LAGGED, LAGGED_DATA, POISSON, Y, assert_mean


def test_kalman_moments_and_paths_agree_with_statsmodels():
    result, exact = smooth(LAGGED, LAGGED_DATA, draws=4000, key=0), models.lagged_by_statsmodels()
    assert result.method == "kalman"
    np.testing.assert_allclose(result.smoothed_mean["now"], exact.smoothed_state[0])
    np.testing.assert_allclose(result.smoothed_sd["past"] ** 2, exact.smoothed_state_cov[1, 1])
    paths = jax.device_get(result.paths)
    np.testing.assert_allclose(paths["past"][:, 1:], paths["now"][:, :-1], atol=1e-12)
    now, past = paths["now"] - exact.smoothed_state[0], paths["past"] - exact.smoothed_state[1]
    assert_mean(now, 0)
    assert_mean(now**2, exact.smoothed_state_cov[0, 0])
    assert_mean(now * past, exact.smoothed_state_cov[0, 1])


@pytest.mark.validate
def test_the_simulation_smoother_is_stable_for_an_explosive_process():
    model = ssm.Model(AR1(c=2.0), {"y": Noisy()})
    result = smooth(model, series(y=np.zeros(200)), key=0)
    standardised = np.asarray((result.paths - result.smoothed_mean) / result.smoothed_sd)
    assert_mean(standardised[:, ::20] ** 2, 1)


@pytest.mark.parametrize(
    "method", [pytest.param("genealogy", marks=pytest.mark.validate), "backward", "mcmc"]
)
def test_particle_smoothers_agree_with_quadrature_on_counts(method):
    def run(key):
        return smooth(
            POISSON, series(y=COUNTS), method=method, draws=20, num_particles=100, key=key
        )

    result = jax.device_get(jax.vmap(run)(np.arange(400)))
    log_likelihood, mean, sd = oracles.poisson(COUNTS)
    # Weighted by the likelihood estimate, a smoother is unbiased at any number of particles.
    ratio, errors = np.exp(result.log_likelihood - log_likelihood)[:, None], result.paths - mean
    assert_mean(ratio * (result.smoothed_mean - mean), 0)
    assert_mean(ratio * ((errors**2).mean(axis=1) - sd**2), 0)
    assert (result.ess[:, 0].mean() > 8) == (method != "genealogy")


def test_merged_paths_are_reported():
    data = series(y=np.random.default_rng(0).poisson(3, 200))
    with pytest.warns(ssm.ReliabilityWarning, match='distinct particles.*method="mcmc"'):
        smooth(POISSON, data, method="genealogy", num_particles=100, key=0)


@pytest.mark.validate
def test_a_short_site_is_smoothed_on_its_own_rows():
    frame = pd.DataFrame({"t": [*range(8), 2, 3, 4], "site": [*"aaaaaaaabbb"], "y": [*Y, *Y[:3]]})
    data = ssm.Data(frame, "t", site="site")
    result = smooth(models.GAUSSIAN, data, method="mcmc", draws=4000, num_particles=4000, key=0)
    _, mean, sd = oracles.gaussian(Y[:3])
    assert result.paths.shape == (4000, 2, 8)
    # The paths are worth at least a quarter as many independent ones.
    np.testing.assert_array_less(abs(result.paths[:, 1, :3].mean(0) - mean), 4.5 * sd / 1000**0.5)
    np.testing.assert_allclose(result.paths[:, 1, -1], result.paths[:, 1, 2], atol=1e-12)


def test_a_deterministic_part_is_kept_by_genealogy():
    paths = smooth(LAGGED, LAGGED_DATA, method="genealogy", num_particles=20_000, key=0).paths
    np.testing.assert_array_equal(paths["past"][:, 1:], paths["now"][:, :-1])


def test_one_row_can_be_smoothed():
    _, mean, sd = oracles.gaussian([2.0])
    exact = smooth(models.GAUSSIAN, series(y=[2.0]))
    assert exact.paths is None
    np.testing.assert_allclose([exact.smoothed_mean, exact.smoothed_sd], [mean, sd])
