import numpy as np
import pytest
from scipy.special import logit

from tests.gallery import pages


@pytest.mark.validate
def test_the_estimates_are_those_of_unmarked():
    best = pages.run("crossbill").best
    assert best.aic == pytest.approx(5193.497, abs=2e-3)
    estimate, se = best.summary().loc[["psi", "gamma", "eps", "p"], ["estimate", "se"]].T.to_numpy()
    np.testing.assert_allclose(logit(estimate), [-0.7937, -1.9661, -1.5697, 0.0644], atol=2e-3)
    errors = se / estimate / (1 - estimate)
    np.testing.assert_allclose(errors, [0.1543, 0.1119, 0.1533, 0.0564], atol=1e-3)
