"""The default gradient is as steady as the better of Fisher's identity and the paths' slope."""

import jax
import numpy as np
import pytest
from scipy import stats

import ssm_jax as ssm
from ssm_jax import dist
from ssm_jax.filters import Bootstrap, ParticleFilter, rows_of
from tests import cases
from tests.samplers.importance.grids import kalman

KEYS = jax.random.split(jax.random.key(0), 100)


def model(a, sigma, tau):
    return ssm.Model(cases.AR1(a=a, sigma=sigma), {"y": cases.Noisy(tau)})


@jax.jit
def slopes(sigma, tau, data):
    def default(a, key):
        found = ssm.particle_filter(model(a, sigma, tau), data, num_particles=400, key=key)
        return found.log_likelihood

    def chosen(a, key, by_density):
        fixed, rows = rows_of(model(a, sigma, tau), data)
        return ParticleFilter(Bootstrap(fixed, by_density), 400).run(key, rows)[0].log_likelihood

    both = jax.vmap(jax.vmap(jax.grad(chosen), (None, 0, None)), (None, None, 0))
    return jax.vmap(jax.grad(default), (None, 0))(0.3, KEYS), *both(
        0.3, KEYS, np.array([True, False])
    )


@pytest.mark.slow
@pytest.mark.parametrize(("sigma", "tau"), [(0.5, 0.1), (0.01, 0.6), (0.0, 0.6)])
def test_the_default_takes_the_steadier_estimate(sigma, tau):
    y = np.asarray(ssm.simulate(model(0.3, sigma, tau), 15, key=1).observations["y"])
    default, by_density, by_path = np.asarray(slopes(sigma, tau, cases.series(y=y)))
    score = (kalman(y, 0.3001, sigma, tau) - kalman(y, 0.2999, sigma, tau)) / 2e-4
    # The bias falls as 1 / particles, and the sd as its root.
    assert abs(default.mean() - score) < (4 / len(KEYS) ** 0.5 + 4 / 400**0.5) * default.std()
    assert default.std() < 1.2 * min(by_density.std(), by_path.std())
    assert not sigma or max(by_density.std(), by_path.std()) > 3 * default.std()


def test_a_moving_bound_keeps_the_slope_of_its_path():
    def log_likelihood(a):
        bounded = cases.written(step=lambda self, x, u: dist.Uniform(self.a - 1, self.a + 1))
        fixed, rows = rows_of(
            ssm.Model(type(bounded.process)(a), bounded.observations), cases.series(y=[np.nan, 1])
        )
        return ParticleFilter(Bootstrap(fixed, True), 20_000).run(0, rows)[0].log_likelihood

    normal = stats.norm(0, 0.6)
    exact = (normal.pdf(0) - normal.pdf(2)) / (normal.cdf(2) - normal.cdf(0))
    # The weighted sd of (y - x) / tau^2 is 1.0, over 20,000 particles of which half count.
    assert jax.grad(log_likelihood)(0.0) == pytest.approx(exact, abs=0.04)
