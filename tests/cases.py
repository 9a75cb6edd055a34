"""Small models, written as a user would, that many tests share."""

import jax.numpy as jnp
import numpy as np
import pandas as pd

import ssm_jax as ssm
from benchmarks.reference_models import bison_process
from ssm_jax import dist
from tests.outside import BUNDLED, shared_table


class AR1(ssm.Process):
    a: ssm.Scalar = 0.3
    c: ssm.Scalar = 0.7
    sigma: ssm.Scalar = 0.5

    def initial(self, u):
        return dist.Normal(1.0, 0.8)

    def step(self, x, u):
        return dist.Normal(self.a + self.c * x, self.sigma)


class Noisy(ssm.Observation):
    tau: ssm.Scalar = 0.6

    def observe(self, x, u):
        return dist.Normal(x, self.tau)


class Census(ssm.Observation):
    def observe(self, x, u):
        return dist.Poisson(jnp.exp(x))


def series(**columns):
    return ssm.Data.from_arrays({name: np.asarray(v, float) for name, v in columns.items()})


def ar1_path(rows, seed=0):
    rng, x = np.random.default_rng(seed), [1.0]
    for _ in range(rows - 1):
        x.append(0.3 + 0.7 * x[-1] + 0.5 * rng.normal())
    return np.array(x)


def gaussian_series(rows, seed=0):
    return ar1_path(rows, seed) + 0.6 * np.random.default_rng(seed + 1).normal(size=rows)


class Survey(ssm.Observation):
    kappa: ssm.Scalar

    def observe(self, z, u):
        return dist.NegativeBinomial2(z, self.kappa)


def bison():
    """The reference model, its data for 1970-2010, and its inputs for 2011-2017."""
    table = shared_table("data/bison.csv", index_col="year")
    climate = shared_table("data/bison_gcm_jan_precip_in.csv", index_col="year")
    past = table.loc[:2010, "jan_precip_in"]
    frame = pd.DataFrame(
        {
            "count": table["count_mean"].round().where(table.index > 1970),
            "removal": table["winter_removal"].fillna(0),
            "snow": (table["jan_precip_in"] - past.mean()) / past.std(),
        }
    )
    process = bison_process.with_published_priors()
    model = ssm.Model(process, {"count": Survey(ssm.param(dist.Uniform(0, 50)))})
    inputs = {
        "removal": frame.loc[2011:, "removal"],
        "snow": ssm.Ensemble((climate - past.mean()) / past.std()),
    }
    return model, ssm.Data(frame.loc[:2010], time="year"), inputs


class LogRicker(ssm.Process):
    a: ssm.Scalar
    b: ssm.Scalar
    log_sigma: ssm.Scalar

    def initial(self, u):
        return u["start"]

    def step(self, x, u):
        return dist.Normal(x + self.a + self.b * jnp.exp(x), jnp.exp(self.log_sigma))


def ricker_poisson():
    """The tutorial's Ricker-Poisson model and data."""
    count = pd.read_csv(BUNDLED / "tutorial_series.csv")["ricker_poisson_count"].to_numpy(float)
    data = series(count=[np.nan, *count[1:]], start=np.full(len(count), np.log(count[0])))
    process = LogRicker(
        a=ssm.param(dist.Normal(1, 10)),
        b=ssm.param(dist.Normal(0, 1)),
        log_sigma=ssm.param(dist.Normal(0, 1)),
    )
    return ssm.Model(process, {"count": Census()}), data


def written(observe=Noisy.observe, tau=0.6, stream="y", **methods):
    """`AR1` and `Noisy`, with some of their methods replaced."""
    observation = type("Seen", (Noisy,), {"observe": observe})(tau)
    return ssm.Model(type("Mine", (AR1,), methods)(), {stream: observation})
