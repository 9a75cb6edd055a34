"""Exact posteriors for the AR(1) model of `cases`, so that no sampler stands behind a check."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import ssm_jax as ssm
from ssm_jax import dist
from ssm_jax.core.problem import prepare
from ssm_jax.fitting.methods.method import Method
from ssm_jax.storage.draws import Sample
from tests.cases import AR1, Noisy

MODEL = ssm.Model(AR1(), {"y": Noisy()})


def joint(rows):
    """The mean and covariance of the states."""
    lags = np.subtract.outer(np.arange(rows), np.arange(rows))
    carry = np.tril(0.7 ** np.abs(lags))
    mean = carry @ np.r_[1.0, np.full(rows - 1, 0.3)]
    return mean, (carry * np.r_[0.8, np.full(rows - 1, 0.5)] ** 2) @ carry.T


def smoothed(y):
    """The mean and covariance of the states, given the values of `y` that are not NaN."""
    (mean, cov), seen = joint(len(y)), ~np.isnan(y)
    gain = np.linalg.solve(cov[np.ix_(seen, seen)] + 0.36 * np.eye(seen.sum()), cov[seen]).T
    return mean + gain @ (y - mean)[seen], cov - gain @ cov[seen]


def predicted(y, ahead=1):
    """The mean and sd of an observation some rows after `y`."""
    mean, cov = smoothed(np.r_[y, np.full(ahead, np.nan)])
    return mean[-1], np.sqrt(cov[-1, -1] + 0.36)


class Conjugate(Method):
    name: ClassVar[str] = "conjugate"

    def run(self, problem, draws, chains, key, context):
        rng, y = np.random.default_rng(0), problem.data["y"]
        paths = [rng.multivariate_normal(*smoothed(each), (2, 2000)) for each in np.atleast_2d(y)]
        return Sample({}, np.stack(paths, axis=2).reshape(2, 2000, *y.shape))


def fit_of(model, data, states, params=None):
    return ssm.Fit.of_sample(prepare(model, data), "given", Sample(params or {}, states), ())


def fit_to(y):
    data = ssm.Data({"year": 1900 + np.arange(len(y)), "y": y}, time="year")
    return fit_of(MODEL, data, Conjugate().run(prepare(MODEL, data), *[None] * 4).states)


class Herd(ssm.Process):
    """A dict state with a vector part, an exactly observed part and a deterministic one."""

    growth: ssm.Scalar

    def initial(self, u):
        classes = dist.LogNormal(np.log([30.0, 60.0]), 0.2)
        return {"classes": classes, "level": dist.Normal(0.0, 1.0), "age": 0.0}

    def step(self, x, u):
        classes = dist.LogNormal(jnp.log(x["classes"]) + self.growth + 0.01 * u["rain"], 0.1)
        return {"classes": classes, "level": dist.Laplace(x["level"], 0.5), "age": x["age"] + 1}


def herd(total=None):
    streams = {
        ("young", "old"): ssm.models.Poisson(of="classes"),
        ("a", "b"): ssm.models.Multinomial(of="classes", total=total),
        "level/m": ssm.Exact("level"),
    }
    return ssm.Model(Herd(ssm.param(dist.Normal(0.0, 0.02), sites="separate")), streams)


def herd_fit(rows=60):
    """Ragged sites with gaps. Each of the fit's draws is the truth, itself a posterior draw."""
    table = pd.DataFrame(
        {
            "park": np.repeat(["N", "S"], [rows, rows - 5]),
            "year": np.r_[1900 + np.arange(rows), 1902 + np.arange(rows - 5)],
            "rain": np.random.default_rng(0).normal(size=2 * rows - 5),
        }
    )
    made = ssm.simulate(herd(20), ssm.Data(table, time="year", site="park"), key=0)
    table = made.to_frame()
    table.loc[[3, 4, 70], "young"] = np.nan
    table.loc[4, "old"] = np.nan
    params, states = jax.tree.map(
        lambda x: np.broadcast_to(np.asarray(x), (2, 10, *x.shape)), (made.params, made.states)
    )
    return fit_of(herd(), ssm.Data(table, time="year", site="park"), states, params)
