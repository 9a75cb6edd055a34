"""HMC with the sites integrated out one by one, against closed forms and importance sampling."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import ssm_jax as ssm
from ssm_jax import dist, models
from ssm_jax.core.problem import prepare
from ssm_jax.core.sites.unlinking import unlinked
from ssm_jax.fitting import choice
from tests.fitting.methods import ranks
from tests.outside import assert_agrees
from tests.storage.test_checkpoint import Crash, stopping

pytestmark = pytest.mark.usefixtures("optimised")


class Colony(ssm.Process):
    r: ssm.Scalar
    sd_year: ssm.Scalar
    sigma: ssm.Scalar = 0.2

    def initial(self, u):
        return dist.Normal(0.5, 0.5)

    def step(self, x, u):
        return dist.Normal(
            x + self.r + u.shared("year", dist.Normal(0.0, self.sd_year)), self.sigma
        )


class Seen(ssm.Observation):
    def observe(self, x, u):
        return dist.Normal(x, 0.3)


class Count(ssm.Observation):
    def observe(self, x, u):
        return dist.Poisson(jnp.exp(x))


def model_of(error, **fields):
    r = ssm.param(dist.Normal(0.0, 0.2), sites="pooled", spread=dist.HalfNormal(0.15))
    return ssm.Model(Colony(r, ssm.param(dist.HalfNormal(0.3)), **fields), {"y": error})


def table(y):
    site, year = np.indices(y.shape).reshape(2, -1)
    return ssm.Data({"site": site, "year": year, "y": y.ravel()}, "year", site="site")


def from_the_prior(rng, count, sites, rows):
    """Parameters, and states `(count, sites, rows)`."""
    typical, spread, sd_year, sigma = rng.normal(0, [0.2, 0.15, 0.3, 0.3], (count, 4)).T
    r = rng.normal(typical, abs(spread), (sites, count))
    steps = rng.normal(r + rng.normal(0, abs(sd_year), (rows, 1, count)), abs(sigma))
    steps[0] = rng.normal(0.5, 0.5, (sites, count))
    named = {"r_typical": typical, "r_spread": abs(spread), "sd_year": abs(sd_year)}
    return named | {"sigma": abs(sigma), "r": r.T}, steps.cumsum(axis=0).T


def moments(values, weights):
    mean = weights @ (values := pd.DataFrame(values))
    return pd.DataFrame({"mean": mean, "sd": np.sqrt(weights @ (values - mean) ** 2)})


def closed_form(y):
    """The sites' mean and their departures from it are independent normals, given the two sds."""
    (sites, rows), t = y.shape, np.arange(y.shape[1])
    walk, line, mean = np.minimum.outer(t, t), np.outer(t, t), y.mean(axis=0) - 0.5
    spread, sd_year = np.meshgrid(np.arange(0.001, 0.3, 0.002), np.arange(0.004, 1.2, 0.008))
    spread, sd_year = spread.reshape(-1, 1, 1), sd_year.reshape(-1, 1, 1)
    own = 0.25 + 0.2**2 * walk + spread**2 * line + 0.3**2 * np.eye(rows)
    common, apart = own / sites + 0.2**2 * line + sd_year**2 * walk, y - y.mean(axis=0)
    by_own, by_common = np.linalg.inv(own), np.linalg.inv(common)
    logs = (sites - 1) * np.linalg.slogdet(own)[1] + np.linalg.slogdet(common)[1]
    logs += np.einsum("gij,ij->g", by_own, apart.T @ apart) + by_common @ mean @ mean
    spread, sd_year = spread.ravel(), sd_year.ravel()
    weights = special.softmax(-(logs + (spread / 0.15) ** 2 + (sd_year / 0.3) ** 2) / 2)
    # The first site's rate is the mean of the rates, plus its own departure from that.
    of_mean, to_mean = 0.2**2 + spread**2 / sites, by_common @ t
    means = {"r_typical": 0.2**2 * to_mean @ mean, "r_spread": spread, "sd_year": sd_year}
    means["r"] = of_mean * (to_mean @ mean) + spread**2 * (by_own @ t @ apart[0])
    variances = {
        "r_typical": 0.2**2 - 0.2**4 * to_mean @ t,
        "r": of_mean - of_mean**2 * (to_mean @ t),
    }
    variances["r"] += (1 - 1 / sites) * (spread**2 - spread**4 * (by_own @ t @ t))
    found = moments(means, weights)
    for name, variance in variances.items():
        found.loc[name, "sd"] = np.sqrt(found.loc[name, "sd"] ** 2 + weights @ variance)
    return found


def assert_is_the_closed_form(sites, **options):
    rng = np.random.default_rng(sites)
    steps = rng.normal(rng.normal(0.05, 0.1, (sites, 1)) + rng.normal(0, 0.2, 8), 0.2)
    steps[:, 0] = rng.normal(0.5, 0.5, sites)
    y = rng.normal(steps.cumsum(axis=1), 0.3)
    fit = ssm.fit(model_of(Seen()), table(y), progress=False, key=0, **options)
    assert fit.settings["parameterisation"] == "sitewise"
    assert_agrees(fit.params | {"r": fit.params["r"][..., 0]}, closed_form(y))
    return fit


@pytest.mark.slow
def test_two_hundred_linear_gaussian_sites_have_their_closed_form(tmp_path):
    assert_is_the_closed_form(200).save(tmp_path / "fit.nc")
    fit = ssm.load(tmp_path / "fit.nc", model_of(Seen()))
    # The data pin each year's mean change, which is the mean rate plus that year's effect.
    effects = fit.params["sd_year"][..., None] * fit.stats["the noise of year"][:, :, 1:, 0]
    changes = np.diff(fit.states).mean(axis=2) - fit.params["r"].mean(axis=2)[..., None]
    assert np.std(changes - effects) == pytest.approx(0.2 / 200**0.5, rel=0.15)
    scores = ssm.checks.residuals(fit, "process", draws=50, key=0).draws["state"][..., 1:]
    assert scores.std() == pytest.approx(1, abs=4 / (2 * 200 * 7) ** 0.5)
    assert "the noise of year" not in fit.to_arviz().sample_stats


@pytest.mark.validate
@pytest.mark.parametrize("sites", [8, 200])
def test_the_closed_form_in_float32(sites, float32):
    assert_is_the_closed_form(sites)


@pytest.mark.validate
def test_a_fit_resumes_and_takes_in_new_rows(tmp_path):
    options = {"checkpoint": tmp_path, "checkpoint_every": 0}
    with stopping(10), pytest.raises(Crash):
        assert_is_the_closed_form(8, **options)
    fit = assert_is_the_closed_form(8, **options)
    np.testing.assert_array_equal(fit.states, assert_is_the_closed_form(8).states)
    y = np.column_stack([fit.data["y"], fit.data["y"][:, -1] + 0.5])
    updated = fit.update(table(y), progress=False, key=1)
    assert_agrees(updated.params | {"r": updated.params["r"][..., 0]}, closed_form(y))


@pytest.mark.validate
def test_a_skewed_posterior_of_small_counts_with_gaps():
    y = np.array([[0, 0, 0], [1, np.nan, 5], [0, 2, np.nan], [np.nan, 0, 1]])
    model = model_of(Count(), sigma=ssm.param(dist.HalfNormal(0.3)))
    fit = ssm.fit(model, table(y), ssm.HMC(parameterisation="sitewise"), draws=3000, key=0)
    params, x = from_the_prior(np.random.default_rng(0), 2**21, *y.shape)
    weights = special.softmax(np.nansum(y * x - np.exp(x), axis=(1, 2)))
    exact = moments(params | {"r": params["r"][:, 1], "x": x[:, 0, -1]}, weights)
    drawn = fit.params | {"r": fit.params["r"][..., 1], "x": fit.states[:, :, 0, -1]}
    assert_agrees(drawn, exact.assign(ess=1 / np.sum(weights**2)))


@pytest.mark.validate
@pytest.mark.filterwarnings("ignore::ssm_jax.ReliabilityWarning")
def test_counts_at_sixteen_sites_are_calibrated():
    rng, sets = np.random.default_rng(0), 200
    truth, x = from_the_prior(rng, sets, 16, 6)
    truth |= {"r": truth["r"][:, 0], "x": x[:, 0, -1]}
    model, found = model_of(Count(), sigma=ssm.param(dist.HalfNormal(0.3))), []
    for seed, y in enumerate(rng.poisson(np.exp(x))):
        fit = ssm.fit(model, table(y), draws=100, progress=False, key=seed)
        found.append(fit.params | {"r": fit.params["r"][..., 0], "x": fit.states[:, :, 0, -1]})
    for name, values in truth.items():
        draws = np.array([each[name].ravel() for each in found])
        assert ranks.uniformity(ranks.uniform_ranks(values, draws)) > 0.001, name


def test_it_is_the_default_only_where_it_serves():
    def chosen(model, sites):
        data = table(np.ones((sites, 30)))
        return type(choice.by_default(unlinked(prepare(model, data)))[0]).__name__

    shared = ssm.Model(models.Gompertz(), {"y": models.Poisson()})
    assert chosen(model_of(Count()), 8) == chosen(shared, 20) == "SitewiseHMC"
    assert chosen(model_of(Count()), 7) == "HMC" and chosen(shared, 8) == "Automatic"
    separate = ssm.Model(models.Gompertz(), {"y": models.Poisson()}, sites="separate")
    assert chosen(separate, 20) == "EachSeries"
    with pytest.raises(ssm.ModelError, match="cannot fit this model"):
        ssm.fit(separate, table(np.ones((3, 5))), ssm.HMC(parameterisation="sitewise"), key=0)


def test_a_ready_made_year_effect_is_one_draw_for_all_sites():
    process = models.Exponential(r=0.1, sigma=0.3, sd_year=0.4, initial=10.0)
    model = ssm.Model(process, {"y": models.Poisson()})
    states = ssm.simulate(model, table(np.ones((3, 2))), draws=4000, key=0).states
    steps = np.diff(np.log(states))[..., 0] - 0.1
    error = stats.sem(products := steps[:, None] * steps[..., None])
    assert (abs(products.mean(axis=0) - 0.16 - 0.09 * np.eye(3)) < 4.5 * error).all()
