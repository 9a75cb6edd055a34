import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from ssm_jax import dist
from ssm_jax.dist import noise

Z = np.linspace(-4, 4, 17)

QUANTILES = {
    "normal": (lambda: dist.Normal(1.0, 2.0), stats.norm(1, 2)),
    "lognormal": (lambda: dist.LogNormal(1.0, 0.5), stats.lognorm(0.5, scale=np.e)),
    "exponential": (lambda: dist.Exponential(2.0), stats.expon(scale=0.5)),
    "uniform": (lambda: dist.Uniform(1.0, 3.0), stats.uniform(1, 2)),
    "half normal": (lambda: dist.HalfNormal(2.0), stats.halfnorm(scale=2)),
    "half cauchy": (lambda: dist.HalfCauchy(2.0), stats.halfcauchy(scale=2)),
    "cauchy": (lambda: dist.Cauchy(1.0, 2.0), stats.cauchy(1, 2)),
    "gumbel": (lambda: dist.Gumbel(1.0, 2.0), stats.gumbel_r(1, 2)),
    "laplace": (lambda: dist.Laplace(1.0, 2.0), stats.laplace(1, 2)),
    "logistic": (lambda: dist.Logistic(1.0, 2.0), stats.logistic(1, 2)),
    "far above": (lambda: dist.TruncatedNormal(0.0, 1.0, low=9.0), stats.truncnorm(9, np.inf)),
    "far below": (lambda: dist.TruncatedNormal(0.0, 1.0, high=-9.0), stats.truncnorm(-np.inf, -9)),
    "between": (
        lambda: dist.TruncatedNormal(1.0, 2.0, low=0.0, high=7.0),
        stats.truncnorm(-0.5, 3, 1, 2),
    ),
}


@pytest.mark.parametrize("name", QUANTILES)
def test_a_noise_form_is_the_quantile_function(name):
    make, exact = QUANTILES[name]

    @jax.jit
    def run(z):
        law = make()
        assert noise.noise_size(law) == 1 and noise.is_smooth(law)
        return jax.vmap(lambda z: noise.from_noise(law, z))(z[:, None]), noise.noise_free(law)

    draws, centre = run(Z)
    np.testing.assert_allclose(draws, exact.ppf(special.ndtr(Z)), rtol=1e-7, atol=1e-10)
    assert centre == pytest.approx(exact.median())


def test_a_multivariate_normal_has_its_covariance():
    covariance = np.array([[2.0, -0.6], [-0.6, 0.5]])

    def draw(z, loc):
        return noise.from_noise(dist.MultivariateNormal(loc, covariance), z).ravel()

    for copies, loc in [(1, np.ones(2)), (3, np.ones((3, 2)))]:
        factor = jax.jit(jax.jacfwd(draw))(np.zeros(2 * copies), loc)
        np.testing.assert_allclose(factor @ factor.T, np.kron(np.eye(copies), covariance))


def test_expanded_copies_are_independent_and_keep_their_places():
    loc = np.array([[0.0], [100.0], [200.0]])
    law = dist.Normal(loc, 1.0).expand((2, 3, 4)).to_event(1)
    z = np.arange(noise.noise_size(law), dtype=float)
    draw = jax.jit(lambda z: noise.from_noise(law, z))(z)
    assert draw.shape == (2, 3, 4) and sorted(np.ravel(draw - loc)) == list(range(24))
    assert (noise.noise_free(law) == np.broadcast_to(loc, (2, 3, 4))).all()


def test_wrappers_keep_a_count_rough_and_centred_on_its_mean():
    law = dist.Poisson(2.5).expand((3,)).to_event(1)
    assert noise.noise_size(law) == 3 and not noise.is_smooth(law)
    assert noise.noise_free(law).tolist() == [2.5] * 3
    z = np.array([-1.0, 0.0, 2.0])
    draw = jax.jit(lambda z: noise.from_noise(law, z))(z)
    assert (draw == stats.poisson.ppf(special.ndtr(z), 2.5)).all()


def test_distributions_without_a_noise_form():
    assert noise.noise_size(dist.Beta(1.0, 3.0)) is None
    assert noise.noise_size(dist.Beta(1.0, 3.0).expand((2,))) is None
    assert not noise.is_smooth(dist.Beta(1.0, 3.0))
    assert noise.noise_free(dist.Beta(1.0, 3.0)) == 0.25
    assert noise.noise_free(dist.StudentT(1.0, 5.0, 2.0)) == 5
    assert noise.noise_size(dist.Delta(2.0)) == 0 and noise.noise_free(dist.Delta(2.0)) == 2


def test_a_form_of_ones_own():
    class Pair(dist.NoiseForm):
        noise_size = 2

        def from_noise(self, noise):
            return {"sum": 1 + jnp.sum(noise)}

    assert noise.is_smooth(Pair()) and noise.noise_free(Pair()) == {"sum": 1}
    assert noise.from_noise(Pair(), np.array([2.0, 3.0])) == {"sum": 6}


@jax.jit
@jax.grad
def truncated_slopes(v):
    return noise.from_noise(dist.TruncatedNormal(v[1], v[2], low=v[3], high=v[4]), v[:1])


@pytest.mark.parametrize(("low", "high"), [(0.5, 4.0), (15.0, np.inf), (-np.inf, -1.0)])
def test_derivatives_of_a_truncated_normal(low, high):
    def exact(v):
        return stats.truncnorm.ppf(special.ndtr(v[0]), *(v[3:] - v[1]) / v[2], v[1], v[2])

    point, steps = np.array([0.7, 1.0, 2.0, low, high]), 1e-5 * np.eye(5)
    expected = [(exact(point + step) - exact(point - step)) / 2e-5 for step in steps]
    np.testing.assert_allclose(truncated_slopes(point), expected, rtol=1e-6, atol=1e-9)
