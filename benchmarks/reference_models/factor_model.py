"""A factor model as a user would write it, with free signs, and simulated tables for it."""

import jax.numpy as jnp
import numpy as np

import ssm_jax as ssm
from ssm_jax import dist


class Factors(ssm.Process):
    phi: ssm.Scalar

    def initial(self, u):
        return dist.Normal(jnp.zeros(len(self.phi)), 2.0)

    def step(self, x, u):
        return dist.Normal(self.phi * x, 1.0)


class Loaded(ssm.Observation):
    """The loadings fill a lower triangle, row by row. With no `sd`, the values are counts."""

    loadings: ssm.Scalar
    sd: ssm.Scalar
    columns: int

    def observe(self, x, u):
        lower = np.tril_indices(self.columns, 0, len(x))
        signal = jnp.zeros((self.columns, len(x))).at[lower].set(self.loadings) @ x
        return (
            dist.Poisson(jnp.exp(3 + signal / 5))
            if self.sd is None
            else dist.Normal(signal, self.sd)
        )


def simulated(rows, columns, factors, seed=0, counts=False):
    rng = np.random.default_rng(seed)
    loadings = np.tril(rng.normal(0, 0.6, (columns, factors)), -1) + 0.8 * np.eye(columns, factors)
    phi, x = np.linspace(0.9, 0.5, factors), [2 * rng.normal(size=factors)]
    for _ in range(rows - 1):
        x.append(phi * x[-1] + rng.normal(size=factors))
    signal = np.array(x) @ loadings.T
    y = rng.poisson(np.exp(3 + signal / 5)) if counts else rng.normal(signal, 0.5)
    return np.where(rng.random(y.shape) < 0.05, np.nan, y)


def by_hand(y, factors, counts=False):
    """The model with free signs, and its table."""
    columns = y.shape[1]
    loadings = ssm.param(dist.Normal(np.zeros(len(np.tril_indices(columns, 0, factors)[0])), 1.0))
    sd = None if counts else ssm.param(dist.LogNormal(np.full(columns, -0.7), 0.5))
    process = Factors(ssm.param(dist.Uniform(np.full(factors, -1.0), 1.0)))
    return ssm.Model(process, {"y": Loaded(loadings, sd, columns)}), ssm.Data.from_arrays({"y": y})
