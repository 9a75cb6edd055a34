import jax
import numpy as np
import pytest

import ssm_jax as ssm
from tests.gallery import pages


@pytest.mark.validate
def test_the_maximum_and_the_forecasts_are_those_of_statsmodels_in_float32():
    with pytest.warns(ssm.ReliabilityWarning, match="sigma_level is on a boundary"):
        page = pages.run("uk-gas")
    best = page.best
    assert best.log_likelihood == pytest.approx(165.0980, abs=2e-3)
    variances = [best.estimate[f"sigma_{name}"] ** 2 for name in ("obs", "slope", "season")]
    np.testing.assert_allclose(variances, [3.4374e-4, 1.4903e-6, 6.2404e-4], rtol=0.02)

    means, sds = np.array([3.11235, 2.93988]), np.array([0.04484, 0.04606])
    drawn = page.forecast.summary().iloc[[0, 3]]
    # The 1,000 draws of the estimate set the Monte Carlo error.
    np.testing.assert_allclose(drawn["mean"], means, atol=4 * sds.max() / 1000**0.5)
    with jax.enable_x64(False):
        blanks = ssm.Data.from_arrays({"log_gas": np.r_[page.table["log_gas"], [np.nan] * 4]})
        exact = ssm.kalman_filter(page.model, blanks, params=best.estimate)
    state = exact.predicted_mean
    np.testing.assert_allclose((state["level"] + state["season"])[-4::3], means, atol=2e-4)
    # The leaves are the level, the season, its two lags and the slope.
    variance = exact.predicted_covariance[-4::3, :2, :2].sum(axis=(1, 2)) + variances[0]
    np.testing.assert_allclose(variance**0.5, sds, atol=2e-4)
