import numpy as np
import pytest

import ssm_jax as ssm
from tests.gallery import pages

TMB = {
    "phi": [0.94846, 0.93761, 0.93805],
    "sigma": [0.23490, 0.19607, 0.26777],
    "mu": [-0.94491, -0.87633, -1.31368],
    "correlation": [[1, -0.80661, -0.67519], [-0.80661, 1, 0.81286], [-0.67519, 0.81286, 1]],
}


@pytest.mark.validate
def test_the_maximum_is_that_of_tmb():
    with pytest.warns(ssm.ReliabilityWarning, match="Laplace's approximation"):
        best = pages.run("volatilities").best
    assert best.log_likelihood == pytest.approx(-1771.1275, abs=1e-4)
    for name, values in TMB.items():
        np.testing.assert_allclose(best.estimate[name], values, atol=3e-5)
