"""Ancestor and backward sampling of states with deterministic parts."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ssm_jax as ssm
from ssm_jax import dist
from ssm_jax.core.problem import prepare
from ssm_jax.filters.particle import deterministic_parts
from ssm_jax.filters.particle.conditional_smc import conditional_smc
from tests.cases import series
from tests.filters import models
from tests.filters.models import assert_mean, written
from tests.outside import assert_agrees

COUNTS = [0, 3, np.nan, 1, 6, 2]
# Each event is likelier after one two rows before, and the counts follow the running total.
EVENTS = written(
    lambda x, u: {
        "event": dist.Bernoulli(0.15 + 0.7 * x["past"]),
        "past": x["event"],
        "total": x["total"] + x["event"],
    },
    lambda x, u: dist.Poisson(0.3 + x["total"] + x["event"]),
    lambda u: {"event": dist.Bernoulli(0.4), "past": jnp.int32(0), "total": jnp.int32(0)},
)


def enumerated():
    """The log-likelihood, and the posterior mean of each event."""
    every = np.array(list(itertools.product([0, 1], repeat=6)))
    chances = np.column_stack([np.full(64, 0.4), np.full(64, 0.15), 0.15 + 0.7 * every[:, :-2]])
    seen = np.nanprod(stats.poisson.pmf(COUNTS, 0.3 + every.cumsum(1)), axis=1)
    weights = stats.bernoulli.pmf(every, chances).prod(1) * seen
    return np.log(weights.sum()), weights @ every / weights.sum()


def assert_consistent(paths):
    np.testing.assert_array_equal(paths["past"][..., 1:], paths["event"][..., :-1])
    np.testing.assert_array_equal(paths["total"] + paths["event"], paths["event"].cumsum(-1))


@pytest.mark.parametrize("memory", [pytest.param(2, marks=pytest.mark.validate), 100])
def test_conditional_smc_is_exact_however_soon_a_parent_is_given_up(memory, monkeypatch):
    monkeypatch.setattr(deterministic_parts, "LONGEST_MEMORY", memory)
    rows = prepare(EVENTS, series(y=COUNTS)).rows
    start = dict.fromkeys(("event", "past", "total"), np.zeros(6, int))

    def chain(key):
        def sweep(path, key):
            return conditional_smc(ssm.filters.Bootstrap(EVENTS), rows, path, key, 3)[0], None

        return jax.lax.scan(sweep, start, jax.random.split(key, 60))[0]

    paths = jax.device_get(jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), 1500)))
    assert_consistent(paths)
    assert_mean(paths["event"], enumerated()[1])


@pytest.mark.validate
@pytest.mark.parametrize("method", ["backward", "mcmc"])
def test_backward_sampling_agrees_with_enumeration(method):
    def run(key):
        data = series(y=COUNTS)
        return ssm.smooth(EVENTS, data, method=method, draws=10, num_particles=20, key=key)

    result, (log_likelihood, mean) = jax.device_get(jax.vmap(run)(np.arange(1500))), enumerated()
    assert_consistent(result.paths)
    ratio = np.exp(result.log_likelihood - log_likelihood)[:, None]
    assert_mean(ratio * (result.smoothed_mean["event"] - mean), 0)


@pytest.mark.validate
def test_backward_sampling_keeps_the_paths_of_a_lagged_model_apart():
    model = written(
        lambda x, u: {"now": dist.Normal(0.6 * x["now"] - 0.3 * x["past"], 0.5), "past": x["now"]},
        lambda x, u: dist.Laplace(x["now"], 0.5),
        lambda u: {"now": dist.Normal(0.0, 0.5), "past": 0.0},
    )
    data = ssm.simulate(model, 300, key=0).data
    result = ssm.smooth(model, data, num_particles=300, draws=300, key=1)
    assert result.method == "mcmc"
    assert np.median(result.ess[:50]) > 50


@pytest.mark.validate
def test_pgas_agrees_with_statsmodels_on_a_second_order_autoregression():
    model = ssm.Model(
        models.Lagged(c=ssm.param(dist.Normal(0.5, 0.4))),
        {("a", "b"): models.Pair(), "c": models.Surveyed()},
    )
    fit = ssm.fit(model, models.LAGGED_DATA, "pgas", progress=False, key=0)
    grid = np.linspace(-1.5, 2.5, 161)
    weights = [np.exp(models.lagged_by_statsmodels(c).llf_obs.sum()) for c in grid]
    weights *= stats.norm.pdf(grid, 0.5, 0.4)
    mean = np.average(grid, weights=weights)
    sd = np.average((grid - mean) ** 2, weights=weights) ** 0.5
    assert_agrees(fit.params, pd.DataFrame({"mean": mean, "sd": sd}, ["c"]))
    np.testing.assert_allclose(fit.states["past"][..., 1:], fit.states["now"][..., :-1])


class Fading(ssm.Process):
    """The parameter acts only through a deterministic part."""

    c: ssm.Scalar

    def initial(self, u):
        return {"shock": dist.Laplace(0.0, 1.0), "stock": 1.0}

    def step(self, x, u):
        return {"shock": dist.Laplace(0.0, 1.0), "stock": self.c * x["stock"] + x["shock"]}


class Stock(ssm.Observation):
    def observe(self, x, u):
        return dist.Normal(x["stock"], 0.8)


@pytest.mark.validate
def test_pgas_moves_a_parameter_of_the_deterministic_part_at_unequal_sites():
    y, rng, count = {"a": [1.2, 2.5, 2.9, 3.4], "b": [0.6, 0.1]}, np.random.default_rng(0), 2**21
    c, weights = rng.uniform(size=count), 1.0
    for values in y.values():
        stock = 1.0
        for value in values:
            weights, stock = (
                weights * stats.norm.pdf(value, stock, 0.8),
                c * stock + rng.laplace(size=count),
            )
    mean = np.average(c, weights=weights)
    sd = np.average((c - mean) ** 2, weights=weights) ** 0.5
    frame = pd.DataFrame({"t": [1, 2, 3, 4, 1, 2], "site": [*"aaaabb"], "y": y["a"] + y["b"]})
    model = ssm.Model(Fading(ssm.param(dist.Uniform(0, 1))), {"y": Stock()})
    fit = ssm.fit(model, ssm.Data(frame, "t", site="site"), "pgas", progress=False, key=0)
    assert_agrees(fit.params, pd.DataFrame({"mean": mean, "sd": sd}, ["c"]))
