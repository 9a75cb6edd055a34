import numpy as np
import pytest

from tests.gallery import pages


@pytest.mark.validate
def test_the_posterior_is_that_of_a_long_metropolis_run():
    page = pages.run("albacore")
    params, r, K = page.fit.params, page.fit.params["r"], page.fit.params["K"]
    last = page.fit.final_state["abundance"] / K
    draws = [K, r, params["catchability"], params["sigma"] ** 2, params["sigma_obs"] ** 2, last]
    found = np.array([*map(np.mean, draws), page.points.loc["MSY", "mean"]])
    means = [274.6, 0.3001, 0.2437, 0.00310, 0.01222, 0.3274, 19.41]
    sds = np.array([61.6, 0.0868, 0.0571, 0.00188, 0.00451, 0.0397, 2.37])
    np.testing.assert_array_less(
        abs(found - means), 4 * sds / page.fit.summary()["ess"].min() ** 0.5
    )
    chances = page.choice.probabilities.iloc[:, 0]
    assert chances["no action"] < chances["15,000 t"] < chances["10,000 t"]
