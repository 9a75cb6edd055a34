import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import special, stats

import ssm_jax as ssm
from ssm_jax import dist, samplers
from ssm_jax.core.problem import padded_rows
from ssm_jax.filters.particle import particle_mala as kernels
from ssm_jax.filters.particle.conditional_smc import conditional_smc
from tests import oracles
from tests.cases import AR1, Noisy, series
from tests.filters import models
from tests.filters.models import COUNTS, Y, assert_mean, written

pytestmark = pytest.mark.usefixtures("optimised")
slow, validate = pytest.mark.slow, pytest.mark.validate


def swept(is_mgrad, model, rows, path, key, particles, step_sizes):
    step_sizes = jnp.broadcast_to(step_sizes, rows.t.shape)
    local = kernels.localised(ssm.filters.Bootstrap(model), rows, path, step_sizes, is_mgrad)
    return conditional_smc(*local, path, key, particles)


def particle_mala(*arguments):
    return swept(False, *arguments)


def particle_mgrad(*arguments):
    return swept(True, *arguments)


def settled(kernel, model, rows, start, step_sizes=1.0, sweeps=100, chains=1000, particles=3):
    """The last paths of independent chains, and the share of their sweeps that renewed each row."""

    def chain(key):
        def sweep(path, key):
            return kernel(model, rows, path, key, particles, step_sizes)

        return jax.lax.scan(sweep, start, jax.random.split(key, sweeps))

    paths, renewed = jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), chains))
    return jax.device_get(paths), np.mean(np.asarray(renewed), axis=(0, 1))


def assert_moments(paths, mean, sd):
    assert_mean(paths, mean)
    assert_mean((paths - mean) ** 2, sd**2)


@given(arrays(float, (3, 4), elements=st.floats(0.01, 1)))
def test_the_centre_is_integrated_out(numbers):
    aims, noise, gains = 4 * numbers[0] - 2, 4 * numbers[1] - 2, numbers[2]
    centre = np.linspace(-12, 12, 2001)[:, None]
    each = stats.norm.logpdf(noise - np.sqrt(gains) * centre) - np.log(gains) / 2
    rest = each.sum(axis=1, keepdims=True) - each
    exact = special.logsumexp(stats.norm.logpdf(centre, aims) + rest, axis=0)
    found = kernels._log_others(aims[:, None], noise[:, None], gains[:, None])
    assert np.ptp(found - exact) < 1e-9


@pytest.mark.parametrize("kernel", [particle_mala, particle_mgrad])
def test_a_positive_state_settles_on_a_skewed_law_through_blanks_and_padding(kernel, float32):
    model = written(models.Gompertz().step, lambda x, u: dist.Poisson(x), models.Gompertz().initial)
    model, rows = ssm.filters.rows_of(model, series(y=COUNTS))
    step_sizes = np.linspace(0.5, 2.0, 10)
    paths, _ = settled(kernel, model, padded_rows(rows, model, 10), jnp.ones(10), step_sizes)
    assert_moments(np.log(paths[:, :8]), *oracles.poisson(COUNTS)[1:])
    np.testing.assert_array_equal(paths[:, 8:], paths[:, [7, 7]])


@pytest.mark.parametrize(
    "kernel",
    [pytest.param(particle_mala, marks=validate), pytest.param(particle_mgrad, marks=slow)],
)
def test_a_state_with_a_lag_agrees_with_the_kalman_smoother(kernel):
    start = {"now": np.zeros(8), "past": np.eye(8)[0] / 2}
    paths, _ = settled(kernel, *ssm.filters.rows_of(models.LAGGED, models.LAGGED_DATA), start)
    exact = models.lagged_by_statsmodels()
    assert_moments(paths["now"], exact.smoothed_state[0], exact.smoothed_state_cov[0, 0] ** 0.5)
    np.testing.assert_array_equal(paths["past"][:, 1:], paths["now"][:, :-1])


def by_quadrature(grid, first, step, observe, y):
    """The smoothed mean and sd of a scalar state, from SciPy's laws."""
    move = step(grid[:, None]).pdf(grid)
    fits = [np.ones_like(grid) if np.isnan(value) else observe(grid).pdf(value) for value in y]
    forward, backward = [first.pdf(grid) * fits[0]], [np.ones_like(grid)]
    for early, late in zip(fits[1:], fits[:0:-1], strict=True):
        forward.append(forward[-1] @ move * early)
        backward.insert(0, move @ (late * backward[0]))
    mass = np.array(forward) * backward
    mass /= mass.sum(axis=1, keepdims=True)
    return mass @ grid, np.sqrt(mass @ grid**2 - (mass @ grid) ** 2)


def beta_steps():
    model = written(
        lambda x, u: dist.Beta(2 + 6 * x, 8 - 6 * x), initial=lambda u: dist.Beta(2.0, 5.0)
    )
    return (
        particle_mala,
        model,
        (0, 1),
        stats.beta(2, 5),
        lambda x: stats.beta(2 + 6 * x, 8 - 6 * x),
    )


def a_support_that_moves():
    def above(x):
        return stats.truncnorm(-0.3 / 0.8, np.inf, x / 2 + 0.3, 0.8)

    model = written(lambda x, u: dist.TruncatedNormal(x / 2 + 0.3, 0.8, low=x / 2))
    return particle_mala, model, (-4, 6), stats.norm(1, 0.8), above


def a_spread_that_moves_from_a_uniform_start():
    model = written(
        lambda x, u: dist.Normal(jnp.sin(2 * x), 0.2 + 0.3 * x**2),
        initial=lambda u: dist.Uniform(0.0, 2.0),
    )
    laws = stats.uniform(0, 2), lambda x: stats.norm(np.sin(2 * x), 0.2 + 0.3 * x**2)
    return particle_mgrad, model, (-4, 6), *laws


@validate
@pytest.mark.parametrize(
    "case", [beta_steps, a_support_that_moves, a_spread_that_moves_from_a_uniform_start]
)
def test_other_steps_agree_with_quadrature(case):
    (kernel, model, (low, high), *laws), y = case(), Y[:5]
    grid = low + (high - low) * (np.arange(2000) + 0.5) / 2000
    paths, _ = settled(
        kernel, *ssm.filters.rows_of(model, series(y=y)), np.full(5, 0.5), sweeps=200
    )
    assert_moments(paths, *by_quadrature(grid, *laws, lambda x: stats.norm(x, 0.6), y))


class Linked(ssm.Process):
    """Correlated autoregressions, in units that differ by a factor of a million."""

    units: jax.Array
    root: jax.Array

    def initial(self, u):
        return self.step(0 * self.units, u)

    def step(self, x, u):
        return dist.MultivariateNormal(0.8 * x, scale_tril=self.units[:, None] * self.root)


@validate
@pytest.mark.parametrize("kernel", [particle_mala, particle_mgrad])
def test_tuned_steps_move_a_large_state_that_conditional_smc_cannot(kernel):
    size, length, chains = 20, 4, 60
    units, within = np.logspace(-3, 3, size), 0.4 + 0.6 * np.eye(size)
    y = np.random.default_rng(0).normal(size=(length, size))
    model = ssm.Model(Linked(units, np.linalg.cholesky(within)), {"y": Noisy(0.7 * units)})
    model, rows = ssm.filters.rows_of(model, ssm.Data.from_arrays({"y": y * units}))

    def sweep(carry, inputs):
        (paths, step_sizes), (keys, rate) = carry, inputs
        each = jax.vmap(lambda path, key: kernel(model, rows, path, key, 8, step_sizes))
        paths, renewed = each(paths, keys)
        return (
            paths,
            samplers.adapted_step_sizes(step_sizes, renewed.mean(axis=0), 8, rate),
        ), renewed

    first = np.zeros((chains, length, size)), np.full(length, 100.0)
    inputs = jax.random.split(jax.random.key(0), (300, chains)), 1.0 * (np.arange(300) < 100)
    (paths, _), renewed = jax.jit(lambda: jax.lax.scan(sweep, first, inputs))()
    np.testing.assert_allclose(renewed[100:].mean(axis=(0, 1)), 0.5 * 7 / 8, atol=0.1)
    carry = np.tril(0.8 ** np.subtract.outer(np.arange(length), np.arange(length)))
    covariance = np.linalg.inv(
        np.linalg.inv(np.kron(carry @ carry.T, within)) + np.eye(y.size) / 0.49
    )
    errors = (paths / units).reshape(chains, -1) - covariance @ y.ravel() / 0.49
    white = np.linalg.solve(np.linalg.cholesky(covariance), errors.T).T
    assert_mean(white.mean(axis=1), 0)
    assert np.mean(white.mean(axis=0) ** 2) * chains < stats.chi2(y.size).isf(1e-5) / y.size
    assert_mean(np.mean(white**2, axis=1), 1)
    plain = jax.vmap(
        lambda path, key: conditional_smc(ssm.filters.Bootstrap(model), rows, path, key, 8)[1]
    )
    assert jax.jit(plain)(paths, inputs[0][0]).mean() < 0.02


@validate
def test_a_path_on_a_point_mass_stays_there():
    model = written(lambda x, u: dist.Normal(x, u["sd"]))
    model, rows = ssm.filters.rows_of(model, series(y=Y[:3], sd=[1, 1, 1]))
    rows = jax.tree.map(jnp.asarray, rows)
    rows.columns["sd"] = jnp.array([1.0, 0.0, 1.0])
    paths, renewal = settled(particle_mgrad, model, rows, np.ones(3), sweeps=10, chains=20)
    np.testing.assert_array_equal(paths[:, :2], 1)
    assert renewal[2] > 0.2


DISCRETE = written(lambda x, u: dist.Poisson(x + 1.0), initial=lambda u: dist.Poisson(3.0))


@pytest.mark.parametrize(
    ("kernel", "model", "message"),
    [
        (particle_mala, ssm.Model(models.Simulated(), {"y": Noisy()}), "no transition density"),
        (particle_mala, DISCRETE, "discrete"),
        (particle_mala, ssm.Model(AR1(), {"y": ssm.Exact()}), "exact stream"),
        (
            particle_mgrad,
            written(lambda x, u: dist.Laplace(x, 1.0)),
            "Laplace, which is not normal",
        ),
        (
            particle_mgrad,
            written(lambda x, u: dist.Gamma(1 + x**2, 1.0)),
            "Gamma, which is not normal",
        ),
    ],
)
def test_what_cannot_be_moved_is_refused(kernel, model, message):
    with pytest.raises(ssm.ModelError, match=message):
        kernel(*ssm.filters.rows_of(model, series(y=Y)), np.ones(8), jax.random.key(0), 4, 1.0)
