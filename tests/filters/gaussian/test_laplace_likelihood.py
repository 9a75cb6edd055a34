"""Laplace's approximation and its gradient, against dense algebra on the whole path's noise."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats

import ssm_jax as ssm
from ssm_jax import dist
from ssm_jax.filters import laplace_log_likelihood
from ssm_jax.filters.gaussian.laplace_likelihood import differentiable, guess_at, mode_near
from ssm_jax.filters.gaussian.path_proposal import Reference
from ssm_jax.filters.particle_filter import rows_of
from tests import oracles
from tests.cases import AR1, Census, series
from tests.filters.models import COUNTS, GAUSSIAN, Simulated, Y

ROWS = 5


class Curved(ssm.Process):
    """The first `shaken` numbers have noise, whose sd depends on the state."""

    theta: jax.Array
    size: int = eqx.field(static=True)
    shaken: int = eqx.field(static=True)

    def initial(self, u):
        return dist.Normal(jnp.full(self.size, self.theta[0]), self.theta[1])

    def step(self, x, u):
        mean, sd = moments(self.theta, x, self.shaken)
        return Partly(mean, sd)


class Partly(dist.NoiseForm):
    mean: jax.Array
    sd: jax.Array

    @property
    def noise_size(self):
        return len(self.sd)

    def from_noise(self, noise):
        return self.mean + jnp.pad(self.sd * noise, (0, len(self.mean) - len(noise)))


class Counted(ssm.Observation):
    theta: jax.Array

    def observe(self, x, u):
        return dist.Poisson(rate(self.theta, x))


def moments(theta, x, shaken):
    return theta[2] * jnp.sin(jnp.roll(x, 1)), theta[1] * jnp.exp(0.2 * x[:shaken])


def rate(theta, x):
    return jnp.exp(theta[3] + x.mean() + 0.1 * x[0] ** 2)


def dense(theta, y, size, shaken):
    def log_joint(noise):
        def step(x, e):
            mean, sd = moments(theta, x, shaken)
            return (mean.at[:shaken].add(sd * e),) * 2

        first = theta[0] + theta[1] * noise[:size]
        path = jnp.vstack([first, jax.lax.scan(step, first, noise[size:].reshape(-1, shaken))[1]])
        terms = stats.poisson.logpmf(np.nan_to_num(y), jax.vmap(lambda x: rate(theta, x))(path))
        return terms @ ~np.isnan(y) - noise @ noise / 2

    def newton(noise, _):
        curvature = -jax.hessian(log_joint)(noise)
        value, slope = jax.value_and_grad(log_joint)(noise)
        found = value - jnp.linalg.slogdet(curvature)[1] / 2
        return noise + jnp.linalg.solve(curvature, slope), found

    return jax.lax.scan(newton, jnp.zeros(size + (ROWS - 1) * shaken), length=12)[1][-1]


@pytest.mark.parametrize(
    ("size", "shaken"),
    [
        pytest.param(2, 1, marks=pytest.mark.slow),
        pytest.param(1, 1, marks=pytest.mark.validate),
        pytest.param(20, 12, marks=pytest.mark.validate),
    ],
)
def test_the_value_and_the_gradient_are_those_of_the_dense_hessian(size, shaken):
    theta, y = np.array([0.3, 0.4, 0.8, 0.5]), np.array([2, 0, np.nan, 4, 1])

    def model_at(theta):
        return ssm.Model(Curved(theta, size, shaken), {"y": Counted(theta)})

    rows = rows_of(model_at(theta), series(y=y))[1]
    start = Reference(np.zeros((ROWS, size)), np.zeros(size), np.zeros((ROWS - 1, shaken)))

    @jax.jit
    def ours(theta):
        found = mode_near(model_at(theta), rows, guess_at(start))
        return jax.value_and_grad(lambda x: differentiable(model_at(x), rows, *found))(theta)

    theirs = jax.jit(lambda theta: dense(theta, y, size, shaken))
    value, gradient = ours(theta)
    slopes = [(theirs(theta + step) - theirs(theta - step)) / 2e-5 for step in 1e-5 * np.eye(4)]
    np.testing.assert_allclose(value, theirs(theta), rtol=1e-9)
    np.testing.assert_allclose(gradient, slopes, rtol=1e-6)


class Driven(AR1):
    def step(self, x, u):
        return dist.Normal(u["a"] + self.c * x, self.sigma)


def of_counts(c, a):
    data = ssm.Data.from_arrays({"y": COUNTS, "a": a})
    return laplace_log_likelihood(*rows_of(ssm.Model(Driven(c=c), {"y": Census()}), data))


@pytest.mark.slow
def test_the_public_likelihood_finds_its_mode_and_has_a_gradient_in_the_inputs_too():
    def exact(c, a):
        return oracles.laplace_poisson(COUNTS, a[1:], c)[0]

    a, steps = np.linspace(-0.2, 0.6, len(COUNTS)), 1e-5 * np.eye(len(COUNTS))
    each = jax.jit(jax.vmap(jax.value_and_grad(of_counts, (0, 1)), (0, None)))
    cs = np.array([0.7, -0.3, np.nan])
    values, (by_c, by_a) = each(cs, a)
    for place, c in enumerate(cs[:2]):
        np.testing.assert_allclose(values[place], exact(c, a), rtol=1e-9)
        slope = (exact(c + 1e-5, a) - exact(c - 1e-5, a)) / 2e-5
        np.testing.assert_allclose(by_c[place], slope, rtol=1e-6)
        slopes = [(exact(c, a + step) - exact(c, a - step)) / 2e-5 for step in steps]
        np.testing.assert_allclose(by_a[place], slopes, atol=1e-6)
    assert values[2] == -np.inf and np.isnan(by_c[2])


@pytest.mark.validate
def test_it_is_exact_for_a_linear_gaussian_model_in_float32(float32):
    found = jax.jit(laplace_log_likelihood)(*rows_of(GAUSSIAN, series(y=Y)))
    np.testing.assert_allclose(found, oracles.gaussian(Y)[0], rtol=1e-5)


@pytest.mark.slow
def test_a_second_derivative_is_refused():
    with pytest.raises(NotImplementedError, match="no second derivative"):
        jax.eval_shape(jax.grad(jax.jit(jax.grad(of_counts))), 0.7, np.zeros(len(COUNTS)))


def test_a_step_that_is_not_smooth_is_refused():
    with pytest.raises(ssm.ModelError, match="not a smooth function"):
        laplace_log_likelihood(*rows_of(ssm.Model(Simulated(), {"y": Census()}), series(y=COUNTS)))
