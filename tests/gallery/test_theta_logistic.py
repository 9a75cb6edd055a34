import numpy as np
import pytest

from tests.gallery import pages


@pytest.mark.validate
def test_the_estimates_are_those_of_tmb():
    best = pages.run("theta-logistic").best
    found = [best.estimate[f"log_{name}"] for name in ("r0", "theta", "k", "q", "r")]
    np.testing.assert_allclose(found, [-2.6033, 0.7626, 6.7250, -4.7496, -3.1889], atol=1e-3)
