"""Linked sites whose states and data are one multivariate normal."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import stats

import ssm_jax as ssm
from ssm_jax import dist

# Not symmetric, so that a transposed or misplaced site shows.
FLOWS = np.array([[0.6, 0.4, 0.0], [0.0, 0.7, 0.1], [0.3, 0.0, 0.8]])
Y = np.array([[0.2, 1.4, 0.3, 1.9], [np.nan, 1.0, -0.4, 1.1], [-0.5, 0.9, np.nan, np.nan]])


def table(y=Y):
    """The rows that have a value, so that sites begin and end at different times."""
    site, year = np.indices(y.shape).reshape(2, -1)
    frame = pd.DataFrame({"site": np.array([*"cab"])[site], "year": 2000 + year, "y": y.ravel()})
    return ssm.Data(frame.dropna(), "year", site="site")


class GoodYears(ssm.Process):
    r: ssm.Scalar = 0.1
    sd_year: ssm.Scalar = 0.6

    def initial(self, u):
        return dist.Normal(u.shared("year", dist.Normal(0.0, self.sd_year)), 0.5)

    def step(self, x, u):
        year = u.shared("year", dist.Normal(0.0, self.sd_year))
        return dist.Normal(self.mixed(x, u) + self.r + year, 0.3)

    def mixed(self, x, u):
        return x


class GoodYearsAndDispersal(GoodYears):
    def mixed(self, x, u):
        return jnp.asarray(FLOWS)[u.site] @ u.all_sites(x)


class Dispersal(ssm.Process):
    r: ssm.Scalar = 0.1

    def initial(self, u):
        return dist.Normal(0.0, 0.5)

    def step(self, x, u):
        return dist.Normal(jnp.asarray(FLOWS)[u.site] @ u.all_sites(x) + self.r, 0.3)


class Seen(ssm.Observation):
    def observe(self, x, u):
        return dist.Normal(x, 0.6)


def exact(r=0.1, sd_year=0.6, flows=FLOWS, y=Y):
    """The log-likelihood, and the mean of the states `(sites, rows)` given all the data."""
    sites, rows = y.shape
    own = np.repeat([0.5] + [0.3] * (rows - 1), sites) ** 2
    shocks = np.diag(own) + np.kron(np.eye(rows), np.full((sites, sites), sd_year**2))
    spread = np.linalg.inv(np.eye(y.size) - np.kron(np.eye(rows, k=-1), flows))
    mean = spread @ np.outer(np.arange(rows) > 0, np.broadcast_to(r, sites)).ravel()
    states, values = spread @ shocks @ spread.T, y.T.ravel()
    seen = ~np.isnan(values)
    data, miss = states[seen][:, seen] + 0.36 * np.eye(seen.sum()), (values - mean)[seen]
    smoothed = mean + states[:, seen] @ np.linalg.solve(data, miss)
    return stats.multivariate_normal.logpdf(miss, cov=data), smoothed.reshape(rows, sites).T
