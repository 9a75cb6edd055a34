import numpy as np
import pytest

import ssm_jax as ssm
from tests.gallery import pages


@pytest.mark.validate
def test_the_likelihood_is_that_of_pomp():
    page = pages.run("cholera")
    more = ssm.particle_filter(page.model, page.data, num_particles=10_000, key=1)
    # One run has an sd of 0.6, and the printed figure, a mean of 10, has an error of 0.2.
    found = np.mean([page.result.log_likelihood, more.log_likelihood])
    assert found == pytest.approx(-3748.6, abs=3 * np.hypot(0.6 / 2**0.5, 0.2))
    assert more.log_likelihood_increments[:25].sum() == pytest.approx(-149.88, abs=4 * 0.09)
