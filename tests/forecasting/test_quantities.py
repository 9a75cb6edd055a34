"""A quantity may read the parameters, each draw its own."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

import ssm_jax as ssm
from ssm_jax import dist
from ssm_jax.plot.history import history
from tests import cases

QUIET = {"horizon": 1, "progress": False, "key": 0}


class Stock(ssm.Process):
    capacity: ssm.Scalar

    def initial(self, u):
        return dist.Normal()

    def step(self, x, u):
        return x

    def quantity(self, x):
        return x - self.capacity


def depletion(x, model):
    return x / model.process.capacity


def test_each_draw_and_site_reads_its_own_parameters():
    model = ssm.Model(Stock(ssm.param(dist.LogNormal())), {"y": cases.Noisy()}, sites="separate")
    data = ssm.Data({"t": [1, 2, 1, 2], "y": 0, "bay": list("aabb")}, "t", site="bay")
    capacity, x = np.random.default_rng(0).uniform(1, 2, (2, 6, 2))
    fit = ssm.Fit.from_draws(model, data, params={"capacity": capacity}, final_state=x)
    found = ssm.forecast(fit, quantity=depletion, draws=6, **QUIET)
    np.testing.assert_allclose(np.sort(found.draws[:, :2, 0], 0), np.sort(x / capacity, 0))
    fit = dataclasses.replace(fit, states=np.stack([x, x], -1)[None])
    for quantity, exact in ((depletion, x / capacity), (None, x - capacity), (jnp.exp, np.exp(x))):
        np.testing.assert_allclose(fit.state_summary(quantity)["mean"], exact.mean(0).repeat(2))
    np.testing.assert_allclose(history(found, fit, "b").past.iloc[0], (x / capacity)[:, 1])


@pytest.mark.slow
@pytest.mark.parametrize(
    "asked", [{}, {"stream": "y", "quantity": lambda y, model: y - model.process.capacity}]
)
def test_a_parameter_that_only_the_quantity_reads_is_no_process_error(asked):
    model = ssm.Model(Stock(ssm.param(dist.Normal())), {"y": cases.Noisy()})
    capacity, x = np.random.default_rng(0).normal(size=(2, 4000))
    fit = ssm.Fit.from_draws(
        model, cases.series(y=[0]), params={"capacity": capacity}, final_state=x
    )
    terms = ssm.partition(fit, **asked, **QUIET).terms.iloc[0]
    np.testing.assert_allclose(terms[["parameter", "process"]], [capacity.var(), 0], atol=0.01)
