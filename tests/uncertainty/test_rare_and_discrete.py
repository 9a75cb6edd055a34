"""Partitions of regimes, and of parameters that act rarely."""

import jax.numpy as jnp
import numpy as np
import pytest

import ssm_jax as ssm
from ssm_jax import dist
from ssm_jax.forecasting.projection import Target, project
from ssm_jax.uncertainty import centres, sources
from tests import cases
from tests.cases import written

DATA = cases.series(y=[1.0])


@pytest.mark.slow
def test_the_initial_share_of_regimes_is_the_variance_of_their_conditional_mean():
    moves, worth = (
        np.array([[0.7, 0.2, 0.1], [0.3, 0.4, 0.3], [0.0, 0.1, 0.9]]),
        np.array([0, 1, 5.0]),
    )
    model = written(
        initial=lambda self, u: dist.Categorical(moves[0]),
        step=lambda self, x, u: dist.Categorical(jnp.asarray(moves)[x]),
    )
    finals = np.tile([0, 0, 1, 2], 50)
    fit = ssm.Fit.from_draws(model, DATA, final_state=finals)
    found = ssm.partition(
        fit, horizon=3, quantity=lambda x: jnp.asarray(worth)[x], progress=False, key=0
    )
    right = [np.var((np.linalg.matrix_power(moves, h) @ worth)[finals]) for h in (1, 2, 3)]
    assert np.all(abs(found.terms["initial"] - right) < 4.5 * found.mcse["initial"])
    assert found.mcse["initial"].max() < 0.1
    assert np.allclose(found.terms[["driver", "parameter", "initial:driver"]], 0, atol=1e-9)


def test_what_a_parameter_acts_through_is_read_from_the_program():
    class Mine(ssm.Process):
        theta: ssm.Scalar

        def initial(self, u):
            return {"a": 1.0, "b": 1.0, "c": jnp.ones(1)}

        def step(self, x, u):
            rare, sd, shape, late, width, _ = jnp.exp(self.theta)
            return {
                "a": dist.LogNormal(jnp.where(x["a"] > 1e3, rare, 0.0), sd * x["a"]),
                "b": dist.Gamma(shape, shape / (x["b"] + late * (u.t > 50))),
                "c": dist.MultivariateNormal(jnp.ones(1), scale_tril=width * jnp.eye(1)),
            }

    seen = written(lambda self, x, u: dist.Normal(x["a"], 1.0)).observations
    model = ssm.Model(Mine(ssm.param(dist.Normal().expand([6]))), seen)
    theta, ones = np.random.default_rng(0).normal(size=(20, 6)), np.ones(20)
    state = {"a": ones, "b": ones, "c": ones[:, None]}
    fit = ssm.Fit.from_draws(model, DATA, params={"theta": theta}, final_state=state)
    projection, _ = project(fit, fit.problem(), 2, {}, Target(None, None), 0)
    projection, labels = centres.with_float_states(projection)
    found = sources.mean_parameters(projection, centres.centre_of(projection, labels, "mean"))
    assert found["theta"].tolist() == [True, False, False, True, False, False]
