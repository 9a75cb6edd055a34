"""Weekly measles in Niamey, 1995-2005: a seasonal SEIR model whose log-likelihood is known."""

import jax.numpy as jnp
import numpy as np
import pandas as pd

import ssm_jax as ssm
from ssm_jax import dist
from ssm_jax.models.compartments import Compartments, Flow
from tests.outside import shared_table

# From 6 runs of a NumPy filter with exact samplers and 20,000 particles; the sd is of one run.
LOG_LIKELIHOOD, RUN_SD, RUNS, PARTICLES = -1408.2, 0.4, 6, 20_000

SEASON = (1.2885, 1.4878, 0.9782, -5.8276, 1.1729, 0.3921)
START = {"S": 0.10970, "E": 0.00011852, "I": 0.00013373}


def periodic_splines(t):
    """The six uniform cubic B-splines of period 1, centred on 0, 1/6, ..., 5/6."""
    distance = jnp.abs((6 * t - jnp.arange(6) + 3) % 6 - 3)
    return (jnp.maximum(2 - distance, 0) ** 3 - 4 * jnp.maximum(1 - distance, 0) ** 3) / 6


class Measles(Compartments):
    """Time is in years. The inputs are `population` and `birth_rate`."""

    beta: ssm.Scalar = 370.63
    noise: ssm.Scalar = 0.08867
    imports: ssm.Scalar = 23.277

    def initial_counts(self, u):
        return {name: share * u["population"] for name, share in START.items()}

    def flows(self, x, u):
        beta = self.beta * (1 + jnp.exp(jnp.sum(jnp.array(SEASON) * periodic_splines(u.t))))
        return [
            Flow("S", "E", beta * x["I"] / u["population"], noise=self.noise),
            Flow("E", "I", 365 / 8),
            Flow("I", None, 365 / 5, tally="cases"),
            Flow(None, "S", 0.3 * u["birth_rate"] * u["population"]),
            Flow(None, "I", self.imports),
        ]


class Reports(ssm.Observation):
    reporting: ssm.Scalar = 0.26224
    dispersion: ssm.Scalar = 0.052605

    def observe(self, x, u):
        return dist.NegativeBinomial2(self.reporting * x["cases"], 1 / self.dispersion)


def model(reporting=0.26224, dispersion=0.052605, **process):
    """The model at its published values; any of them may be replaced, as by an `ssm.param`."""
    return ssm.Model(Measles(substeps=7, **process), {"reports": Reports(reporting, dispersion)})


def table():
    raw = shared_table("data/measles_niger.csv")
    reports = raw["cases_niamey"].to_numpy(float, copy=True)
    # Row 1 has no week before it, and row 275 is a report of zero amid an outbreak.
    reports[[0, 274]] = np.nan
    return pd.DataFrame(
        {
            "time": np.arange(len(raw)) / 52,
            "reports": reports,
            "population": raw["population_niamey"],
            "birth_rate": raw["births_per_1000"] / 1000,
        }
    )


def data(rows=None):
    """The first `rows` weeks, or all of them."""
    return ssm.Data(table()[:rows], time="time")
