"""A switching local level, and its exact posterior by summing over every sequence of regimes."""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import ssm_jax as ssm
from ssm_jax import dist

CHANCES, CALM, START = np.array([0.15, 0.4]), 0.1, 2.0


class Switching(ssm.Process):
    """A stormy row makes the next step large."""

    storm: ssm.Scalar = 2.0

    def initial(self, u):
        return {"stormy": dist.Bernoulli(CHANCES[0]), "level": dist.Normal(0.0, START)}

    def step(self, x, u):
        return {
            "stormy": dist.Bernoulli(jnp.asarray(CHANCES)[x["stormy"]]),
            "level": dist.Normal(x["level"], jnp.where(x["stormy"], self.storm, CALM)),
        }


class Gauge(ssm.Observation):
    tau: ssm.Scalar = 0.3

    def observe(self, x, u):
        return dist.Normal(x["level"], self.tau)


class Exact(NamedTuple):
    """Given all the data, by row."""

    log_likelihood: float
    stormy: np.ndarray
    level: np.ndarray
    level_squared: np.ndarray


def enumerated(y, storm=2.0, tau=0.3, chances=CHANCES, calm=CALM, start=START):
    """Given the regimes, the levels and the data are one multivariate normal."""
    y = np.asarray(y, float)
    seen, rows = ~np.isnan(y), np.arange(len(y))
    every = np.array(list(itertools.product([0, 1], repeat=len(y))))
    before = np.pad(every[:, :-1], [(0, 0), (1, 0)])
    variances = np.where(rows == 0, start, np.where(before, storm, calm)) ** 2
    levels = variances.cumsum(1)[:, np.minimum.outer(rows, rows)]
    cross = levels[:, :, seen]
    data = cross[:, seen] + tau**2 * np.eye(seen.sum())
    precision = np.linalg.inv(data)
    logs = stats.bernoulli.logpmf(every, np.asarray(chances)[before]).sum(1)
    logs -= (np.linalg.slogdet(2 * np.pi * data)[1] + precision @ y[seen] @ y[seen]) / 2
    mean = cross @ precision @ y[seen]
    variance = variances.cumsum(1) - np.sum(cross @ precision * cross, axis=2)
    weights = special.softmax(logs)
    moments = (weights @ each for each in (every, mean, variance + mean**2))
    return Exact(special.logsumexp(logs), *moments)
