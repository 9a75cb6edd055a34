import jax
import numpy as np

import ssm_jax as ssm
from ssm_jax import models
from ssm_jax.core import dynamics, laws
from ssm_jax.numerics.compile import jit
from tests.cases import series


def row(t=1.0, dt=1.0, before=None, **columns):
    return jax.tree.map(np.float64, ssm.Row(t, dt, columns, before or {}))


def ready(process, **columns):
    """A process with its defaults set."""
    data = series(**{"count": [10, 20, 40], **columns})
    return ssm.Model(process, {"count": models.Poisson()}).with_defaults(data).process


@jit
def moved(process, x, u, normal):
    """One step with the given standard normal noise."""
    return laws.draw(process.step(x, u), laws.Noise(normal))


@jit
def noise_free(process, x, u):
    return laws.noise_free(process.step(x, u))


@jit
def step_density(process, x, u, new):
    return laws.log_density(process.step(x, u), new)


@jit
def step_draws(process, x, u, count):
    keys = jax.random.split(jax.random.key(0), count)
    return jax.vmap(lambda key: laws.sample(process.step(x, u), key))(keys)


@jit
def seen_density(observation, x, u, y):
    return laws.observed_log_density(observation.observe(x, u), y)


@jit
def path_density(model, params, rows, path):
    return dynamics.path_log_density(model.with_params(params), rows, path)


def assert_mean(draws, expected):
    """The sample mean is within 4 standard errors of `expected`."""
    draws = np.asarray(draws, float)
    error = draws.std(0) / np.sqrt(len(draws))
    assert np.all(np.abs(draws.mean(0) - expected) <= 4 * error), (draws.mean(0), expected)
