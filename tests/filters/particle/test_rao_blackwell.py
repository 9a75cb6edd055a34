import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import ssm_jax as ssm
from ssm_jax import dist
from ssm_jax.core.problem import prepare
from ssm_jax.filters.particle import rao_blackwell
from ssm_jax.filters.particle.genealogy import sample_trajectory
from ssm_jax.filters.particle.linear_part import linear_part
from ssm_jax.fitting import choice
from ssm_jax.storage.draws import pooled
from tests import oracles, switching
from tests.cases import series
from tests.filters import models
from tests.filters.models import assert_mean, replicated, written
from tests.fitting.methods.ranks import uniform_ranks, uniformity
from tests.outside import assert_agrees
from tests.switching import Gauge, Switching, enumerated

Y = np.array([0.3, 0.1, 2.9, np.nan, 3.3, 2.4, -0.5, -0.4])
MODEL, RB = ssm.Model(Switching(), {"y": Gauge()}), {"proposal": "rao_blackwell"}
UNKNOWN = Switching(ssm.param(dist.Gamma(4.0, 2.0))), {"y": Gauge(ssm.param(dist.Gamma(4.0, 10.0)))}


def test_the_likelihood_and_the_last_level_agree_with_enumeration():
    result, exact = replicated(MODEL, series(y=Y), 20, **RB), enumerated(Y)
    ratio = np.exp(result.log_likelihood - exact.log_likelihood)
    assert_mean(ratio, 1)
    assert_mean(ratio * (result.mean["level"][:, -1] - exact.level[-1]), 0)
    assert ratio.std() < 1


def trajectory(moves, rows, key, count):
    lineage, increments = sample_trajectory(ssm.filters.ParticleFilter(moves, count, 1), key, rows)
    return moves.path_of(jax.random.fold_in(key, 2), lineage, rows), increments


@pytest.mark.slow
def test_paths_agree_with_enumeration_at_sites_of_unequal_length():
    frame = pd.DataFrame({"t": [*range(8), 0, 1, 2], "site": [*"aaaaaaaabbb"], "y": [*Y, *Y[:3]]})
    data = ssm.Data(frame, "t", site="site")
    target = ssm.particle_target(MODEL, data, feynman_kac=rao_blackwell.RaoBlackwell)

    def run(key):
        return target.over_sites(functools.partial(trajectory, count=10), key, jnp.zeros(0))

    keys = jax.random.split(jax.random.key(0), 6000)
    paths, increments = jax.device_get(jax.jit(jax.vmap(run))(keys))
    for site, y in enumerate([Y, Y[:3]]):
        exact, level = enumerated(y), paths["level"][:, site, : len(y)]
        ratio = np.exp(increments[:, site].sum(1) - exact.log_likelihood)[:, None]
        # A sample cannot measure the chance that a storm which is all but certain was none.
        misses = (paths["stormy"][:, site, : len(y)] - exact.stormy)[:, exact.stormy < 1 - 1e-6]
        assert_mean(ratio * misses, 0)
        assert_mean(ratio * (level - exact.level), 0)
        assert_mean(ratio * (level**2 - exact.level_squared), 0)
    np.testing.assert_allclose(paths["level"][:, 1, -1], paths["level"][:, 1, 2], atol=1e-12)


@pytest.mark.validate
def test_lags_and_correlated_errors_agree_with_statsmodels(precision):
    exact, rows = models.lagged_by_statsmodels(), prepare(models.LAGGED, models.LAGGED_DATA).rows
    run = jax.vmap(lambda key: trajectory(rao_blackwell.RaoBlackwell(models.LAGGED), rows, key, 1))
    paths, increments = jax.device_get(jax.jit(run)(jax.random.split(jax.random.key(0), 4000)))
    slack = 1e-9 if precision == "float64" else 1e-4
    np.testing.assert_allclose(increments[0], exact.llf_obs, atol=slack)
    np.testing.assert_allclose(paths["past"][:, 1:], paths["now"][:, :-1], atol=slack)
    now, past = paths["now"] - exact.smoothed_state[0], paths["past"] - exact.smoothed_state[1]
    assert_mean(now, 0)
    assert_mean(now**2, exact.smoothed_state_cov[0, 0])
    assert_mean((now * past)[:, 1:], exact.smoothed_state_cov[0, 1, 1:])


class Both(ssm.Process):
    """Two series side by side: a lognormal one, and one that is seen through small counts."""

    def initial(self, u):
        return {"n": dist.LogNormal(1.0, 0.8), "x": dist.Normal(1.0, 0.8)}

    def step(self, x, u):
        n = dist.LogNormal(0.3 + 0.7 * jnp.log(x["n"]), 0.5)
        return {"n": n, "x": dist.Normal(0.3 + 0.7 * x["x"], 0.5)}


class Index(ssm.Observation):
    def observe(self, x, u):
        return dist.LogNormal(jnp.log(x["n"]), 0.6)


class Count(ssm.Observation):
    def observe(self, x, u):
        return dist.Poisson(jnp.exp(x["x"]))


@pytest.mark.validate
def test_a_lognormal_part_beside_a_skewed_one_agrees_with_quadrature():
    model = ssm.Model(Both(), {"index": Index(), "count": Count()})
    data = series(index=np.exp(models.Y), count=models.COUNTS)
    result = replicated(model, data, 50, store="particles", **RB)
    (normal, mean, sd), counts = oracles.gaussian(models.Y), oracles.poisson(models.COUNTS)[0]
    assert_mean(np.exp(result.log_likelihood - normal + np.nansum(models.Y) - counts), 1)
    np.testing.assert_allclose(result.mean["n"][:, -1], np.exp(mean[-1] + sd[-1] ** 2 / 2), 1e-5)
    assert_mean((np.log(result.particles["n"][:, -1].ravel()) - mean[-1]) ** 2, sd[-1] ** 2)


@pytest.mark.validate
def test_the_gradient_is_the_score():
    def log_likelihood(storm, key):
        model = ssm.Model(Switching(storm), {"y": Gauge()})
        found = ssm.particle_filter(model, series(y=Y), num_particles=2000, key=key, **RB)
        return found.log_likelihood

    slopes = jax.vmap(jax.grad(log_likelihood), (None, 0))(2.0, np.arange(50))
    ends = [enumerated(Y, storm).log_likelihood for storm in (1.9999, 2.0001)]
    assert_mean(slopes, (ends[1] - ends[0]) / 2e-4)


def pair(a, b, observe=lambda x: dist.Normal(x["a"] + x["b"], 1.0)):
    return written(
        lambda x, u: {"a": a(x), "b": b(x)},
        lambda x, u: observe(x),
        lambda u: {"a": dist.Normal(0.0, 1.0), "b": dist.Normal(0.0, 1.0)},
    )


def walk(name):
    return lambda x: dist.Normal(x[name], 1.0)


SHAPES = {
    "volatility": (pair(lambda x: dist.Normal(x["a"], jnp.exp(x["b"])), walk("b")), (0,)),
    "heavy tails": (pair(lambda x: dist.StudentT(3.0, x["a"], 1.0), walk("b")), (1,)),
    "a product": (pair(walk("a"), walk("b"), lambda x: dist.Normal(x["a"] * x["b"], 1.0)), (0,)),
    "feedback": (pair(walk("b"), lambda x: dist.Laplace(x["a"], 1.0)), None),
    "a floor": (pair(lambda x: dist.Normal(jnp.maximum(x["a"], -1e9), 1.0), walk("b")), (1,)),
    "counts": (pair(walk("a"), walk("b"), lambda x: dist.Poisson(jnp.exp(x["a"] + x["b"]))), None),
}


@pytest.mark.parametrize("name", SHAPES)
def test_only_what_is_linear_gaussian_given_the_rest_is_found(name):
    model, places = SHAPES[name]
    part = linear_part(prepare(model, series(y=[1, 2])).model)
    assert (part and part.places) == places


def test_a_model_with_no_linear_part_is_refused():
    with pytest.raises(ssm.ModelError, match="Rao-Blackwellised filter cannot serve AR1"):
        ssm.particle_filter(models.POISSON, series(y=[1, 2]), key=0, **RB)
    with pytest.raises(ssm.ModelError, match=r'"pmmh".*linear Gaussian given.*rao_blackwell'):
        ssm.fit(models.POISSON, series(y=[1, 2]), ssm.PMMH(**RB), key=0)


def test_it_is_the_default_where_pmmh_would_be():
    method = choice.by_default(prepare(ssm.Model(*UNKNOWN), series(y=Y)))[0]
    assert method.proposal == "rao_blackwell"


@given(st.integers(0, 2**31 - 1), st.floats(0.02, 0.98))
def test_a_regime_gets_its_share_of_the_particles(seed, chance):
    uniforms = rao_blackwell._lattices(jax.random.key(seed), 1, jnp.arange(1000, dtype=jnp.uint32))
    # Independent draws would miss by up to 16, as one sd.
    assert abs(np.sum(np.asarray(uniforms) < chance) - 1000 * chance) < 8


@pytest.mark.validate
def test_the_default_fit_agrees_with_enumeration_on_a_grid():
    fit = ssm.fit(ssm.Model(*UNKNOWN), series(y=Y), progress=False, key=0)
    grids = dict(
        zip(("storm", "tau"), np.mgrid[0.1:8:0.2, 0.02:1.8:0.04].reshape(2, -1), strict=True)
    )
    weights = np.exp(
        [enumerated(Y, *point).log_likelihood for point in zip(*grids.values(), strict=True)]
    )
    weights *= stats.gamma.pdf(grids["storm"], 4, scale=0.5) * stats.gamma.pdf(
        grids["tau"], 4, scale=0.1
    )
    table = pd.DataFrame(grids)
    mean = weights @ table / weights.sum()
    sd = np.sqrt(weights @ (table - mean) ** 2 / weights.sum())
    assert_agrees(fit.params, pd.DataFrame({"mean": mean, "sd": sd}))


@pytest.mark.validate
@pytest.mark.filterwarnings("ignore::ssm_jax.ReliabilityWarning")
def test_pmmh_is_calibrated():
    rng, sets, rows = np.random.default_rng(0), 300, 8
    storm, tau = rng.gamma(4, 0.5, sets), rng.gamma(4, 0.1, sets)
    stormy, level = np.zeros((sets, rows + 2), int), np.zeros((sets, rows + 2))
    for row in range(rows + 2):
        sd = np.where(stormy[:, row - 1], storm, switching.CALM) if row else switching.START
        level[:, row] = rng.normal(level[:, row - 1], sd)
        stormy[:, row] = rng.uniform(size=sets) < switching.CHANCES[stormy[:, row - 1]]
    y = rng.normal(level[:, :rows], tau[:, None])
    y[:, 2] = np.nan
    site, time = np.divmod(np.arange(y.size), rows)
    data = ssm.Data(pd.DataFrame({"site": site, "t": time, "y": y.ravel()}), "t", site="site")
    model, method = ssm.Model(*UNKNOWN, sites="separate"), ssm.PMMH(16, 200, "rao_blackwell")
    fit = ssm.fit(model, data, method, draws=250, chains=2, progress=False, key=0)
    future = ssm.forecast(fit, horizon=2, draws=500, progress=False, key=1).draws["level"]

    def quantities(params, x, future, y):
        return params | {
            "blank row": x["level"][..., 2],
            "storms": x["stormy"].sum(-1),
            "fit": np.nansum((x["level"] - y) ** 2, -1),
            "forecast": future,
        }

    states = {"level": level[:, :rows], "stormy": stormy[:, :rows]}
    true = quantities({"storm": storm, "tau": tau}, states, level[:, -1], y)
    drawn = quantities(*pooled((fit.params, fit.states)), np.asarray(future)[:, :sets, -1], y)
    found = {name: uniformity(uniform_ranks(true[name], drawn[name].T)) for name in true}
    print(found)
    assert min(found.values()) > 1e-4, found
