import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ssm_jax as ssm
from ssm_jax import dist
from ssm_jax.core.problem import prepare
from ssm_jax.fitting.methods import convergence, diagnostics
from ssm_jax.fitting.result import summarise
from ssm_jax.numerics.compile import jit_unoptimised
from ssm_jax.samplers.gradient.whitened import Whitened
from tests import cases, oracles
from tests.outside import assert_agrees, by_row

validate = pytest.mark.validate


def test_diagnostics_agree_with_arviz():
    import arviz

    rng = np.random.default_rng(0)
    draws = np.zeros((4, 500))
    for i in range(1, 500):
        draws[:, i] = 0.8 * draws[:, i - 1] + rng.exponential(size=4).round(1)
    draws[0] += 0.5
    assert diagnostics.r_hat(draws) == pytest.approx(float(arviz.rhat(draws)), rel=1e-6)
    for rank, method in ((True, "bulk"), (False, "mean")):
        ess = diagnostics.effective_sample_size(draws, rank=rank)
        assert ess == pytest.approx(float(arviz.ess(draws, method=method)), rel=0.02)


def test_chains_that_disagree_or_are_short_are_reported():
    model = ssm.Model(cases.AR1(a=ssm.param(dist.Normal())), {})
    noise = np.random.default_rng(0).normal(size=(4, 1000, 2))
    assert not convergence.doubts(model, {"a": noise[..., 0]}, noise)
    apart, few = convergence.doubts(model, {"a": noise[..., 0] + np.arange(4)[:, None]}, noise)
    assert "R-hat" in apart and "for a" in apart and "effective sample size" in few


def test_whitened_coordinates_are_standard_normal_for_a_linear_model():
    """So the density at any point is the exact likelihood, even with tiny noise of either kind."""
    y = [1.9, 0.2, np.nan, 1.1, 2.6]
    scale = lambda: ssm.param(dist.LogNormal())  # noqa: E731
    model = ssm.Model(cases.AR1(sigma=scale()), {"y": cases.Noisy(scale())})
    problem, z = prepare(model, cases.series(y=y)), np.array([0.3, -1, 2, 0.5, -0.2])

    @jit_unoptimised
    def log_density(target, params):
        return target.retuned(jnp.zeros(2), jnp.ones((1, 5))).log_conditional(params, z)

    for sigma, tau in [(0.5, 0.6), (1e-6, 0.6), (0.5, 1e-4)]:
        params = {"sigma": np.array(sigma), "tau": np.array(tau)}
        value = log_density(Whitened(problem.model, problem.rows), params)
        exact = oracles.gaussian(y, sigma=sigma, tau=tau)[0] + stats.norm.logpdf(z).sum()
        assert value == pytest.approx(exact, abs=1e-5)


class Flock(ssm.Process):
    mean: ssm.Scalar

    def initial(self, u):
        return dist.Poisson(self.mean)

    def step(self, x, u):
        return x


class Sighted(ssm.Observation):
    def observe(self, x, u):
        return dist.Binomial(x, 0.9)


def test_a_method_that_cannot_serve_names_one_that_can():
    model = ssm.Model(Flock(ssm.param(dist.LogNormal())), {"seen": Sighted()})
    with pytest.raises(ssm.ModelError, match=r'"hmc" cannot.*discrete.*"pmmh"'):
        ssm.fit(model, cases.series(seen=[3, 4]), "hmc", key=0)
    with pytest.raises(ssm.DataError, match="nothing to fit"):
        ssm.fit(model, cases.series(seen=[np.nan] * 2), key=0)


@pytest.mark.slow
def test_a_datum_that_no_start_allows_is_named():
    model = ssm.Model(Flock(ssm.param(dist.Uniform(1, 5))), {"seen": Sighted()})
    with pytest.raises(ssm.ModelError, match="time 2, where 'seen' is 50"):
        ssm.fit(model, cases.series(seen=[np.nan, 50]), key=0)


@validate
def test_a_start_is_found_when_most_prior_draws_are_impossible(capsys):
    model = ssm.Model(Flock(ssm.param(dist.Gamma(2.0, 0.15))), {"seen": Sighted()})
    fit = ssm.fit(model, cases.series(seen=[50]), key=0)
    assert "pmmh" in capsys.readouterr().err
    exact = stats.gamma(52, scale=1 / 1.05)
    assert_agrees(fit.params, moments("mean", exact.mean(), exact.std()))


def moments(name, mean, sd):
    return pd.DataFrame({"mean": mean, "sd": sd}, [name])


@pytest.mark.slow
def test_too_few_particles_warn_with_a_number_that_would_do():
    model = ssm.Model(cases.AR1(a=ssm.param(dist.Normal())), {"y": cases.Noisy()})
    data, method = (
        cases.series(y=cases.gaussian_series(200)),
        ssm.PMMH(num_particles=10, warmup=100),
    )
    with pytest.warns(ssm.ReliabilityWarning) as caught:
        fit = ssm.fit(model, data, method, draws=100, key=0)
    variance = fit.settings["log_likelihood_variance"]
    assert f"variance of {variance:.3g}" in str(caught[0].message)
    assert int(str(caught[0].message).split("=")[-1].rstrip(").")) >= 10 * variance > 100
    rejected = ~fit.stats["accepted"][:, 1:]
    assert rejected.any()
    assert not np.diff(fit.stats["log_likelihood_estimate"])[rejected].any()
    assert not np.diff(fit.states, axis=1)[rejected].any()


@validate
@pytest.mark.filterwarnings("ignore::ssm_jax.ReliabilityWarning")
@pytest.mark.parametrize("method", ["hmc", "pmmh"])
def test_a_spiked_prior_and_zero_counts_neither_stall_nor_accept_infinity(method):
    class Rate(ssm.Observation):
        rate: ssm.Scalar

        def observe(self, x, u):
            return dist.Poisson(self.rate * jnp.exp(x))

    model = ssm.Model(cases.AR1(), {"y": Rate(ssm.param(dist.Gamma(0.001, 0.001)))})
    fit = ssm.fit(model, cases.series(y=np.zeros(8)), method, draws=500, key=0)
    assert all(
        np.isfinite(leaf).all() for leaf in jax.tree.leaves((fit.params, fit.stats.get("lp")))
    )
    assert np.median(fit.params["rate"]) < 1e-20
    assert len(np.unique(fit.params["rate"])) > 200


@validate
def test_units_change_nothing(float32):
    rng = np.random.default_rng(0)
    rain = rng.normal(size=25)
    x = [0.4]
    for wet in rain[1:]:
        x.append(x[-1] * np.exp(0.5 - 0.5 * x[-1] + 0.1 * wet + 0.1 * rng.normal()))
    y = np.array(x) * np.exp(0.1 * rng.normal(size=25))

    class Ricker(ssm.Process):
        a: ssm.Scalar
        b: ssm.Scalar
        effect: ssm.Scalar

        def initial(self, u):
            return dist.LogNormal(jnp.log(u["y"]), 1.0)

        def step(self, z, u):
            return dist.LogNormal(jnp.log(z) + self.a + self.b * z + self.effect * u["rain"], 0.1)

    def fitted(unit, centre, spread, key=0):
        process = Ricker(*(ssm.param(dist.Normal(0, 100)) for _ in range(3)))
        model = ssm.Model(process, {"y": ssm.models.LogNormal(0.1)})
        fit = ssm.fit(model, cases.series(y=y * unit, rain=centre + spread * rain), key=key)
        assert fit.method == "importance"
        p = fit.params
        return {"a": p["a"] + p["effect"] * centre, "b": p["b"] * unit, "e": p["effect"] * spread}

    plain = summarise(fitted(1, 0, 1))
    for key, unit in enumerate([1e6, 1e4, 1e6, 1e6, 1e9]):
        assert_agrees(fitted(unit, 800, 150, key), plain)


@validate
def test_a_vector_state_falls_back_to_whitening_in_a_funnel():
    class Pair(ssm.Process):
        sigma: ssm.Scalar

        def initial(self, u):
            return dist.Normal(jnp.ones(2), 0.8)

        def step(self, x, u):
            return dist.Normal(0.3 + 0.7 * x, self.sigma)

    y = 1 + 0.6 * np.random.default_rng(0).normal(size=(2, 20))
    model = ssm.Model(Pair(ssm.param(dist.HalfNormal(0.1))), {("a", "b"): cases.Noisy()})
    fit = ssm.fit(model, cases.series(a=y[0], b=y[1]), "hmc", key=0)
    assert fit.settings["parameterisation"] == "whitened"

    def log_prior(sigma):
        other = [oracles.gaussian(y[1], sigma=each)[0] for each in sigma]
        return stats.halfnorm.logpdf(sigma, scale=0.1) + other

    grid = {"sigma": np.arange(0.0025, 0.6, 0.005)}
    table = oracles.posterior(oracles.gaussian, y[0], grid, log_prior)[0]
    assert_agrees(fit.params | by_row("x", fit.states[..., 0]), table)
