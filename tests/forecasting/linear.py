"""x' = c x + e rain + sigma noise, with independent normal draws, so that moments are closed."""

import numpy as np
import pandas as pd
from scipy import stats

import ssm_jax as ssm
from ssm_jax import dist
from tests.cases import Noisy

X, C, EFFECT, SIGMA, RAIN = (2.0, 0.5), (0.8, 0.2), 0.7, (0.4, 0.1), (1.0, 0.6)
DRAWS = 20_000


class Linear(ssm.Process):
    c: ssm.Scalar
    sigma: ssm.Scalar

    def initial(self, u):
        return dist.Normal(0.0, 1.0)

    def step(self, x, u):
        return dist.Normal(self.c * x + EFFECT * u["rain"], self.sigma)


def model():
    process = Linear(ssm.param(dist.Normal(0, 1)), ssm.param(dist.HalfNormal()))
    return ssm.Model(process, {"y": Noisy(0.6)})


def data():
    return ssm.Data(pd.DataFrame({"year": [2000, 2001], "y": 1.0, "rain": 0.0}), time="year")


def fit(draws=40_000):
    rng = np.random.default_rng(0)
    params = {"c": rng.normal(*C, draws), "sigma": abs(rng.normal(*SIGMA, draws))}
    return ssm.Fit.from_draws(model(), data(), params=params, final_state=rng.normal(*X, draws))


def fit_of(c, sigma, state):
    c, sigma, state = np.broadcast_arrays(*map(np.atleast_1d, (c, sigma, state)))
    params = {"c": c, "sigma": sigma}
    return ssm.Fit.from_draws(model(), data(), params=params, final_state=state)


def rain(horizon):
    """Members that stay at one level, with exactly the stated mean and sd."""
    levels = stats.zscore(stats.norm.ppf((np.arange(50) + 0.5) / 50)) * RAIN[1] + RAIN[0]
    return ssm.Ensemble(np.repeat(levels[:, None], horizon, axis=1))
