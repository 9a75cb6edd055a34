"""Fits of a finite state against quadrature of a likelihood made by NumPy alone."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import ssm_jax as ssm
from ssm_jax import dist
from ssm_jax.storage.draws import pooled
from tests.fitting.methods.ranks import uniform_ranks, uniformity

ROWS, COLONISED = 6, 0.3


class Occupancy(ssm.Process):
    stay: ssm.Scalar

    def initial(self, u):
        return dist.Bernoulli(0.6)

    def step(self, z, u):
        return dist.Binomial(1, z * self.stay + (1 - z) * COLONISED)


class Calls(ssm.Observation):
    rate: ssm.Scalar

    def observe(self, z, u):
        return dist.Poisson(self.rate * z)


def model_of(**options):
    stay, rate = ssm.param(dist.Beta(3.0, 2.0)), ssm.param(dist.Gamma(2.0, 2.0))
    return ssm.Model(Occupancy(stay), {"y": Calls(rate)}, **options)


def simulated(rng, stay, rate, sites):
    z = [rng.uniform(size=sites) < 0.6]
    for _ in range(ROWS - 1):
        z.append(rng.uniform(size=sites) < np.where(z[-1], stay, COLONISED))
    y = rng.poisson(rate * np.array(z)).T.astype(float)
    y[:, 2] = np.nan
    return np.transpose(z).astype(float), y


def table(y):
    site, time = np.divmod(np.arange(y.size), y.shape[1])
    return ssm.Data(pd.DataFrame({"site": site, "t": time, "y": y.ravel()}), "t", site="site")


Y = simulated(np.random.default_rng(1), 0.7, 1.2, 6)[1]


def exact(stay, rate, y=Y):
    """The log-likelihood, and the chance that each site is occupied at the last row."""
    stay, rate, chance, total = np.expand_dims(stay, -1), np.expand_dims(rate, -1), 0.6, 0.0
    for seen in y.T:
        there = chance * np.nan_to_num(stats.poisson.pmf(seen, rate), nan=1.0)
        either = there + (1 - chance) * ~(seen > 0)
        total, last = total + np.log(either).sum(axis=-1), there / either
        chance = last * stay + (1 - last) * COLONISED
    return total, last


def assert_exact_posterior(fit):
    stay, rate = np.meshgrid((np.arange(200) + 0.5) / 200, (np.arange(300) + 0.5) / 50)
    logs, last = exact(stay, rate)
    logs += stats.beta.logpdf(stay, 3, 2) + stats.gamma.logpdf(rate, 2, scale=0.5)
    weights, summary = special.softmax(logs), fit.summary()
    for name, grid in {"stay": stay, "rate": rate}.items():
        mean, sd, ess = summary.loc[name, ["mean", "sd", "ess"]]
        assert abs(mean - np.sum(weights * grid)) < 4 * sd / np.sqrt(ess), name
    chance = np.tensordot(weights, last)
    error = np.sqrt(np.abs(chance * (1 - chance)) / summary["ess"].min())
    assert (np.abs(pooled(fit.final_state).mean(axis=0) - chance) <= 4 * error + 1e-9).all()
    if fit.log_evidence is not None:
        evidence = special.logsumexp(logs) - np.log(200 * 50)
        assert abs(fit.log_evidence - evidence) < 4 * fit.log_evidence_se


@pytest.mark.slow
def test_the_default_fit_is_exact():
    fit = ssm.fit(model_of(), table(Y), progress=False, key=0)
    assert fit.method == "importance"
    assert fit.log_evidence_se < 0.05
    assert_exact_posterior(fit)


@pytest.mark.validate
@pytest.mark.parametrize("method", ["hmc", "smc", "pmmh"])
def test_other_methods_are_exact(method, tmp_path):
    fit = ssm.fit(model_of(), table(Y), method, checkpoint=tmp_path / "kept", progress=False, key=0)
    assert_exact_posterior(fit)


@pytest.mark.validate
def test_an_update_is_exact_and_all_else_follows(tmp_path):
    fit = ssm.fit(model_of(), table(Y[:, :2]), progress=False, key=0)
    fit.update(table(Y), progress=False, key=1).save(tmp_path / "fit.nc")
    assert_exact_posterior(fit := ssm.load(tmp_path / "fit.nc", model=model_of()))
    z, stay = pooled(fit.final_state), pooled(fit.params["stay"])[:, None]
    expected = np.mean(z * stay + (1 - z) * COLONISED, axis=0)
    drawn = ssm.forecast(fit, horizon=1, draws=8000, progress=False, key=2).draws
    np.testing.assert_allclose(np.mean(drawn, axis=0)[:6, 0], expected, atol=4 * 0.5 / 8000**0.5)
    assert len(ssm.partition(fit, horizon=2, progress=False, key=3).to_frame())
    check = ssm.checks.posterior_predictive(fit, key=4).summary()
    assert 0.025 < check.loc[("total", "y", "mean"), "p_value"] < 0.975


@pytest.mark.validate
def test_the_maximum_is_that_of_scipy():
    top = optimize.minimize(lambda x: -exact(*x)[0], [0.5, 1.0], method="Nelder-Mead", tol=1e-9)
    best = ssm.mle(model_of(), table(Y), progress=False, key=0)
    np.testing.assert_allclose([best.estimate["stay"], best.estimate["rate"]], top.x, atol=1e-5)
    assert best.log_likelihood == pytest.approx(-top.fun, abs=1e-8)


@pytest.mark.validate
@pytest.mark.filterwarnings("ignore::ssm_jax.ReliabilityWarning")
@pytest.mark.parametrize(("method", "sets"), [("auto", 100), ("hmc", 200)])
def test_calibration(method, sets):
    """Each site is a data set of its own, drawn from the prior."""
    rng = np.random.default_rng(0)
    truth = {"stay": rng.beta(3, 2, sets), "rate": rng.gamma(2, 0.5, sets)}
    z, y = simulated(rng, *truth.values(), sets)
    sizes = {"draws": 250, "chains": 2, "progress": False}
    fit = ssm.fit(model_of(sites="separate"), table(y), method, **sizes, key=0)
    assert fit.method == method.replace("auto", "importance")

    def quantities(stay, rate, z, y):
        # A sampler that ignored the data would pass on all but the last.
        fit = np.nansum(stats.poisson.logpmf(y, rate[..., None] * z), axis=-1)
        return {"stay": stay, "rate": rate, "blank": z[..., 2], "years": z.sum(-1), "fit": fit}

    true = quantities(**truth, z=z, y=y)
    drawn = quantities(**pooled(fit.params), z=pooled(fit.states), y=y)
    found = {name: uniformity(uniform_ranks(true[name], drawn[name].T)) for name in true}
    print(method, found)
    assert min(found.values()) > 1e-3, found
