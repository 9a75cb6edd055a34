import jax
import numpy as np
import pandas as pd
import pytest

import ssm_jax as ssm
from tests.gallery import pages

KALMAN = {10: -323.5928, 40: -1296.3256, 100: -3246.0628}
# A block filter written in NumPy, with 5,000 particles: the mean and sd over 12 sets of its error
# for each observation, by the size of a block and the number of sites.
OUTSIDE = {
    2: {10: (-0.043, 0.031), 40: (-0.051, 0.009), 100: (-0.048, 0.006)},
    5: {10: (-0.019, 0.014), 40: (-0.024, 0.007), 100: (-0.023, 0.005)},
}
SETS = 4


@pytest.mark.validate
def test_the_error_for_each_observation_is_the_known_bias_at_any_number_of_sites():
    page, rng = pages.run("brownian-sites"), np.random.default_rng(0)
    for sites, known in KALMAN.items():
        u, n = 1 + np.indices((sites, 20))
        y = np.sqrt(n) * np.sin(n / 3 + 2 * np.pi * u / 10) + np.cos(n * u)
        np.testing.assert_allclose(page.exact(y), known, atol=1e-4)
        model = ssm.Model(page.Brownian(page.mixing(sites)), {"y": page.Noisy()})
        errors = {size: [page.errors.loc[sites, f"blocks of {size}"]] for size in OUTSIDE}
        for key in range(1, SETS):
            y = rng.normal((page.mixing(sites) @ rng.normal(size=u.shape)).cumsum(1), 1)
            table = pd.DataFrame({"site": u.ravel(), "n": n.ravel(), "y": y.ravel()})
            data = ssm.Data(table, "n", site="site")
            for size, own in errors.items():
                with jax.enable_x64(False):
                    found = ssm.particle_filter(
                        model, data, blocks=size, num_particles=5000, key=key
                    )
                own.append((float(found.log_likelihood) - page.exact(y)) / y.size)
        for size, own in errors.items():
            mean, sd = OUTSIDE[size][sites]
            print(sites, size, np.mean(own))
            assert abs(np.mean(own) - mean) < 4 * sd * np.sqrt(1 / SETS + 1 / 12), (sites, size)
