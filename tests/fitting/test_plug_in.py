"""The pure functions, against closed forms."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpyro.infer.util import log_density as numpyro_log_density
from scipy import stats

import ssm_jax as ssm
from ssm_jax import dist, models
from tests import cases, oracles

Y, COUNTS = np.array([1.9, np.nan, 1.1]), np.array([2.0, 0.0, 5.0])
PROCESS = cases.AR1(sigma=ssm.param(dist.Gamma(4.0, 8.0)))
LINEAR, SKEWED = (ssm.Model(PROCESS, {"y": each}) for each in (cases.Noisy(), cases.Census()))


def log_prior(log_sigma):
    return stats.gamma.logpdf(np.exp(log_sigma), 4, scale=1 / 8) + log_sigma


def slope(function, x):
    return (function(x + 1e-5) - function(x - 1e-5)) / 2e-5


@pytest.fixture(scope="module")
def marginal():
    return jax.jit(jax.vmap(jax.value_and_grad(ssm.log_density(LINEAR, cases.series(y=Y)))))


@given(st.floats(-3, 2))
def test_the_marginal_density_and_its_gradient(marginal, log_sigma):
    def exact(value):
        return oracles.gaussian(Y, sigma=np.exp(value))[0] + log_prior(value)

    value, gradient = marginal(np.array([[log_sigma]]))
    np.testing.assert_allclose(value, exact(log_sigma), rtol=1e-9)
    np.testing.assert_allclose(gradient, slope(exact, log_sigma), atol=1e-6)


@pytest.mark.parametrize("states", ["centred", "noise"])
def test_the_joint_density(states):
    density = ssm.log_density(SKEWED, cases.series(y=COUNTS), states=states)
    position = np.array([np.log(0.4), 0.3, -0.6, 1.2])
    value, params, x = jax.jit(lambda f, p: (f(p), f.params(p), f.path(p, key=0)))(
        density, position
    )
    x, sds = np.asarray(x), np.array([0.8, 0.4, 0.4])
    noise = (x - np.r_[1.0, 0.3 + 0.7 * x[:-1]]) / sds
    np.testing.assert_allclose(x if states == "centred" else noise, position[1:])
    terms = stats.norm.logpdf(noise) + stats.poisson.logpmf(COUNTS, np.exp(x))
    jacobian = -np.log(sds).sum() if states == "centred" else 0
    np.testing.assert_allclose(value, terms.sum() + jacobian + log_prior(position[0]))
    np.testing.assert_allclose(params["sigma"], 0.4)


def test_blackjax_takes_the_density():
    density = ssm.log_density(SKEWED, cases.series(y=COUNTS))
    start = density.position({"sigma": 0.4}, path=np.array([0.5, 0.1, 1.0]))
    np.testing.assert_allclose(start, [np.log(0.4), 0.5, 0.1, 1.0])
    state = jax.jit(blackjax.mala(density, 0.1).init)(start)
    assert np.isfinite(state.logdensity) and np.all(state.logdensity_grad != 0)
    with pytest.raises(ValueError, match=r"shape \(4,\), not \(1,\)"):
        density(jnp.zeros(1))


@pytest.mark.parametrize("exact", [True, False])
def test_the_numpyro_factor(exact):
    observation, solve, y = (
        (cases.Noisy(), oracles.gaussian, Y) if exact else (cases.Census(), oracles.poisson, COUNTS)
    )

    def program(key):
        model = ssm.Model(cases.AR1(a=numpyro.sample("a", dist.Normal())), {"y": observation})
        ssm.numpyro_factor("y", model, cases.series(y=y), key=None if exact else key)

    def joint(a, key):
        return numpyro_log_density(program, (key,), {}, {"a": a})[0]

    def expected(a):
        return solve(y, a=a)[0] + stats.norm.logpdf(a)

    keys = jax.random.split(jax.random.key(0), 32)
    found = jax.jit(jax.vmap(jax.value_and_grad(joint), (None, 0)))(0.2, keys)
    for values, goal in zip(found, (expected(0.2), slope(expected, 0.2)), strict=True):
        assert abs(values.mean() - goal) < 4 * stats.sem(values) + 1e-6 < 0.1


def test_refusals_name_what_would_work():
    data = cases.series(y=COUNTS)
    with pytest.raises(ssm.ModelError, match='Use states="centred"'):
        ssm.log_density(SKEWED, data, states="marginal")
    with pytest.raises(ssm.ModelError, match="Pass key="):
        ssm.numpyro_factor("y", SKEWED, data, params={"sigma": 0.5})
    sir = ssm.Model(models.SIR(1.9, 0.5, population=763), {"y": models.Poisson(of="I")})
    with pytest.raises(ssm.ModelError, match=r"Use ssm\.particle_filter"):
        ssm.log_density(sir, data)
