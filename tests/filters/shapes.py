"""Models of every shape that the normal approximation of the path must serve, with their answers.

Each function gives a model, a table, and the log-likelihood by quadrature or a joint normal.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpyro.distributions.transforms import SigmoidTransform
from scipy import special, stats

import ssm_jax as ssm
from ssm_jax import dist
from tests import oracles
from tests.cases import AR1, Census, series
from tests.filters import models
from tests.filters.models import written

LINE = np.linspace(-8, 10, 901)


def by_quadrature(grid, first, step, observe, y):
    """For a scalar state on an even grid. `step(row, before)` and `observe(x)` are SciPy's laws."""
    width, total = grid[1] - grid[0], 0.0
    mass = first.pdf(grid) * width
    for row, value in enumerate(y):
        if row:
            mass = mass @ step(row, grid[:, None]).pdf(grid) * width
        if not np.isnan(value):
            law = observe(grid)
            mass = mass * (law.pmf(value) if hasattr(law.dist, "pmf") else law.pdf(value))
        total, mass = total + np.log(mass.sum()), mass / mass.sum()
    return total


def _under_ar1(observe, y):
    def step(_, x):
        return stats.norm(0.3 + 0.7 * x, 0.5)

    return by_quadrature(LINE, stats.norm(1, 0.8), step, observe, y)


class Pair(ssm.Observation):
    errors: np.ndarray

    def observe(self, x, u):
        means = jnp.stack([x["now"], 1 + x["now"] - x["past"]])
        return dist.MultivariateNormal(means, self.errors)


def lags_and_streams():
    # JAX remembers the precision at which it first read an array, so the covariance is a copy.
    pair = Pair(models.ERRORS.copy())
    model = ssm.Model(models.Lagged(), {("a", "b"): pair, "c": models.Surveyed()})
    return model, series(**models.lagged_table()), models.lagged_by_statsmodels().llf_obs.sum()


def positive_state():
    model = ssm.Model(models.Gompertz(), {"y": models.Proportional()})
    return model, series(y=np.exp(models.Y)), oracles.gaussian(models.Y)[0] - np.nansum(models.Y)


def vector_state():
    """Five parts, which is past the size at which the linear algebra is written out."""
    rng, size, rows = np.random.default_rng(0), 5, 6
    carry, loading, y = rng.normal(0, 0.4, (size, size)), rng.normal(size=size), models.Y[:rows]
    model = written(
        lambda x, u: dist.Normal(carry @ x, 0.5),
        lambda x, u: dist.Normal(loading @ x, 0.6),
        lambda u: dist.Normal(jnp.zeros(size), 0.5),
    )
    effects = np.zeros((rows, rows, size))
    for late, early in zip(*np.tril_indices(rows), strict=True):
        effects[late, early] = 0.5 * loading @ np.linalg.matrix_power(carry, late - early)
    effects = effects.reshape(rows, -1)[seen := ~np.isnan(y)]
    covariance = effects @ effects.T + 0.36 * np.eye(seen.sum())
    return model, series(y=y), stats.multivariate_normal(cov=covariance).logpdf(y[seen])


def exact_with_gaps():
    model = ssm.Model(AR1(), {"y": ssm.Exact()})
    return model, series(y=models.Y), oracles.gaussian(models.Y, tau=1e-7)[0]


def no_process_error():
    model = ssm.Model(AR1(sigma=1e-9), models.GAUSSIAN.observations)
    return model, series(y=models.Y), oracles.gaussian(models.Y, sigma=0.0)[0]


def one_row():
    return models.GAUSSIAN, series(y=[0.2]), stats.norm(1, 1).logpdf(0.2)


def counts():
    return models.POISSON, series(y=models.COUNTS), oracles.poisson(models.COUNTS)[0]


def all_zeros():
    return models.POISSON, series(y=np.zeros(8)), oracles.poisson(np.zeros(8))[0]


def proportion():
    def logit_normal(mean, sd):
        return dist.TransformedDistribution(dist.Normal(mean, sd), SigmoidTransform())

    y = np.array([5, 4, np.nan, 0, 1, 5, 5.0])
    model = written(
        lambda p, u: logit_normal(0.3 + 0.7 * jax.scipy.special.logit(p), 0.5),
        lambda p, u: dist.Binomial(5, p),
        lambda u: logit_normal(1.0, 0.8),
    )
    return model, series(y=y), _under_ar1(lambda x: stats.binom(5, special.expit(x)), y)


def truncated_state():
    def within(mean, sd):
        return stats.truncnorm(-mean / sd, (2 - mean) / sd, mean, sd)

    y = np.array([0.1, -0.4, 0.3, np.nan, 2.4, 2.1, 0.9])
    model = written(
        lambda x, u: dist.TruncatedNormal(0.9 * x, 0.5, low=0.0, high=2.0),
        lambda x, u: dist.Normal(x, 0.3),
        lambda u: dist.TruncatedNormal(1.0, 0.8, low=0.0, high=2.0),
    )
    grid, first = np.linspace(0.002, 1.998, 500), within(1.0, 0.8)
    laws = (lambda _, x: within(0.9 * x, 0.5)), (lambda x: stats.norm(x, 0.3))
    return model, series(y=y), by_quadrature(grid, first, *laws, y)


def removals_with_a_floor():
    """The third removal takes the population to the floor about half the time."""
    y, removal = np.array([22, 19, 14, 2, np.nan, 3.0]), np.array([0, 5, 8, 13, 0, 1.0])
    model = written(
        lambda z, u: dist.LogNormal(jnp.log(jnp.maximum(z - u["removal"], 1.0)) + 0.1, 0.2),
        lambda z, u: dist.Poisson(z),
        lambda u: dist.LogNormal(3.0, 0.5),
    )

    def step(row, x):
        return stats.norm(np.log(np.maximum(np.exp(x) - removal[row], 1)) + 0.1, 0.2)

    grid, first = np.linspace(-2, 6, 1601), stats.norm(3, 0.5)
    exact = by_quadrature(grid, first, step, lambda x: stats.poisson(np.exp(x)), y)
    return model, series(y=y, removal=removal), exact


def student_t_with_an_outlier():
    y = np.array([0.8, 1.4, 9.0, np.nan, 0.2, -1.5, 1.1])
    model = written(
        lambda x, u: dist.Normal(0.3 + 0.7 * x, 0.5), lambda x, u: dist.StudentT(3.0, x, 0.4)
    )
    return model, series(y=y), _under_ar1(lambda x: stats.t(3, x, 0.4), y)


def double_exponential_errors():
    model = written(lambda x, u: dist.Normal(0.3 + 0.7 * x, 0.5), lambda x, u: dist.Laplace(x, 0.1))
    # The grid has every value on it, and is fine enough that the kinks cost under 0.1% in all.
    y, grid = np.round(models.Y, 1), np.linspace(-3, 5, 2401)
    laws = (lambda _, x: stats.norm(0.3 + 0.7 * x, 0.5)), (lambda x: stats.laplace(x, 0.1))
    return model, series(y=y), by_quadrature(grid, stats.norm(1, 0.8), *laws, y)


def sites_of_unequal_length():
    y = {"north": [0, 1, np.nan, 5, 2], "south": [7, 0, 3]}
    frame = pd.DataFrame([(s, t, k) for s in y for t, k in enumerate(y[s])], columns=[*"sty"])
    exact = sum(oracles.poisson(each)[0] for each in y.values())
    return ssm.Model(AR1(), {"y": Census()}), ssm.Data(frame, time="t", site="s"), exact
