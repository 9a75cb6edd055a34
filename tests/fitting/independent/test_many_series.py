"""A prior learned across series, and results streamed in parts."""

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import ssm_jax as ssm
from ssm_jax import dist
from ssm_jax.core.sites import learned_prior
from ssm_jax.fitting.independent import prior_learning
from ssm_jax.fitting.independent.batched_chains import Separately
from ssm_jax.forecasting import streaming
from ssm_jax.models.populations.priors import SplitNormal
from ssm_jax.storage.draws import Sample
from tests.fitting.independent.test_series import panel
from tests.fitting.methods.forcing import fall_short
from tests.outside import assert_agrees
from tests.scale import launch

SHARES = np.random.default_rng(0).dirichlet(np.linspace(0.1, 2, learned_prior.COMPONENTS))


class Rate(ssm.Process):
    """Counts at a steady rate, so that every answer is one integral."""

    rate: ssm.Scalar

    def initial(self, u):
        return self.rate

    def step(self, x, u):
        return x


class Seen(ssm.Observation):
    def observe(self, x, u):
        return dist.Poisson(x)


MODEL = ssm.Model(Rate(ssm.param(dist.LogNormal(1.0, 1.0))), {"y": Seen()}, sites="separate")
GRID = np.linspace(1e-3, 40, 8000)


def counts(number):
    rng = np.random.default_rng(0)
    return {f"s{n}": rng.poisson(rng.lognormal(1.8, 0.3), 2 + n % 3) for n in range(number)}


def exact(y, shares=None):
    """The posterior's moments, and the log evidence."""
    prior, ranks = stats.lognorm(1, scale=np.e), np.arange(1, learned_prior.COMPONENTS + 1)
    density = prior.pdf(GRID) * stats.poisson.pmf(np.c_[y], GRID).prod(axis=0)
    if shares is not None:
        density *= stats.beta.pdf(prior.cdf(GRID)[:, None], ranks, ranks[::-1]) @ shares
    mean = np.average(GRID, weights=density)
    sd = np.average((GRID - mean) ** 2, weights=density) ** 0.5
    return pd.DataFrame({"mean": mean, "sd": sd}, ["rate"]), np.log(np.trapezoid(density, GRID))


def test_a_learned_prior_is_a_density_and_draws_from_itself():
    law, grid = (
        learned_prior.LearnedPrior(SplitNormal(-0.04, 0.35, 0.025), SHARES),
        np.linspace(-2, 0.2, 20001),
    )
    below = integrate.cumulative_trapezoid(np.exp(jax.jit(law.log_prob)(grid)), grid, initial=0)
    assert below[-1] == pytest.approx(1, abs=1e-4)
    draws = jax.jit(lambda key: law.sample(key, (4000,)))(jax.random.key(0))
    assert stats.kstest(draws, lambda x: np.interp(x, grid, below)).pvalue > 1e-3


def test_a_learned_ratio_counts_once_in_a_prior_that_depends_on_another():
    plain = ssm.Model(ssm.models.Gompertz(), {"y": ssm.models.Poisson()})
    plain = plain.with_defaults(ssm.Data.from_arrays({"y": [3.0, 5.0, 4.0]}))
    both = plain.space, plain.with_learned_shares({"a": SHARES}).space
    (params, before), (same, after) = (
        eqx.filter_jit(s.constrain)(np.array([-0.2, 0.4, -1])) for s in both
    )
    assert params == same and plain.space.names[:2] == ("b", "a")
    ranks = np.arange(1, learned_prior.COMPONENTS + 1)
    ratio = stats.beta.pdf(stats.norm.cdf(0.4), ranks, ranks[::-1]) @ SHARES
    assert after - before == pytest.approx(np.log(ratio), abs=1e-4)


def test_em_sees_through_the_noise_of_each_series():
    # Truths are normal (0.7, 0.4) and the prior standard normal. Each is seen with an sd of 0.6.
    rng, precision = np.random.default_rng(0), 1 + 1 / 0.36
    seen = rng.normal(rng.normal(0.7, 0.4, 2000), 0.6)
    draws = rng.normal(seen / 0.36 / precision, precision**-0.5, (1, 200, 2000))
    shares = prior_learning.learn(prior_learning.bins_of(stats.norm.cdf(draws)))[0]
    z = np.linspace(-5, 5, 2001)
    density = stats.norm.pdf(z) * (learned_prior.components(stats.norm.cdf(z)) @ shares)
    mean = np.average(z, weights=density)
    # Their standard errors are 0.016 and 0.02. The posterior draws themselves have 0.51 and 0.74.
    assert mean == pytest.approx(0.7, abs=0.065)
    assert np.average((z - mean) ** 2, weights=density) ** 0.5 == pytest.approx(0.4, abs=0.08)


@pytest.mark.validate
def test_old_and_new_series_have_the_exact_posterior_under_a_learned_prior(tmp_path):
    values = counts(20)
    fit = ssm.fit(MODEL, panel(values), keep="final", key=0).with_learned_prior(key=1)
    shares, table = np.array(fit.settings["learned_prior"]["rate"]), fit.by_series()
    assert fit.states is None and (table["ess"] >= 400).all()
    for place, (name, y) in enumerate(values.items()):
        moments, evidence = exact(y, shares)
        assert_agrees({"rate": fit.params["rate"][:, :, place]}, moments)
        assert table.loc[name, "log_evidence"] == pytest.approx(evidence, abs=0.2)
    np.testing.assert_array_equal(fit.final_state, fit.params["rate"])

    fit.save(tmp_path / "fit.nc")
    assert (
        ssm.load(tmp_path / "fit.nc", MODEL).model.learned_shares["rate"].tolist()
        == shares.tolist()
    )
    alone = ssm.Model(MODEL.process, MODEL.observations).with_prior_of(
        ssm.load(tmp_path / "fit.nc")
    )
    short = ssm.fit(alone, ssm.Data.from_arrays({"y": [2.0]}), key=0)
    assert_agrees(short.params, moments := exact([2], shares)[0])
    assert moments["mean"].item() > 1.4 * exact([2])[0]["mean"].item()
    with pytest.raises(ssm.ModelError, match="learned already"):
        fit.with_learned_prior(key=0)


@pytest.mark.slow
def test_streamed_results_are_exact_spare_a_bad_series_and_resume(tmp_path, monkeypatch):
    monkeypatch.setattr(streaming, "_SERIES_IN_A_PART", 3)
    values = counts(7) | {"s1": [4, -1, 3]}
    options = {"horizon": 2, "levels": [0.5], "stream": "y", "key": 0}

    def run(**changes):
        return ssm.forecast_series(MODEL, panel(values), tmp_path, **options | changes)

    assert run(share=(0, 2)).index.tolist() == ["s0", "s3", "s6"]
    first = (tmp_path / "series" / "part-000000.parquet").stat().st_mtime_ns
    with pytest.warns(
        ssm.ReliabilityWarning, match="1 of the 7 series could not be fitted: s1.*-1"
    ):
        table = run()
    assert (tmp_path / "series" / "part-000000.parquet").stat().st_mtime_ns == first
    assert table.index.tolist() == list(values) and len(pd.read_parquet(tmp_path / "series")) == 7
    future = pd.read_parquet(tmp_path / "forecast").set_index(["site", "t"])
    rates = pd.read_parquet(tmp_path / "parameters").set_index("site")
    for name in table.index.drop("s1"):
        mean, sd = exact(values[name])[0].iloc[0]
        error = sd / table.loc[name, "ess"] ** 0.5
        assert rates.loc[name, "mean"] == pytest.approx(mean, abs=4 * error)
        later = future.loc[(name, len(values[name]) + 1), "mean"]
        assert later == pytest.approx(mean, abs=4 * np.hypot(error, (mean / 4000) ** 0.5))
    with pytest.raises(ValueError, match="horizon was 2 and is now 3"):
        run(horizon=3)
    values["s5"] = values["s5"] + 1
    with pytest.raises(ValueError, match="the table differs"):
        run()


@pytest.mark.slow
def test_a_series_that_only_chains_find_impossible_is_left_out(monkeypatch):
    def losing_one(self, problem, sites, draws, chains, key, context):
        shape = chains, draws, len(sites)
        states = np.ones((*shape, len(problem.data)))
        drawn = Sample({"rate": np.random.default_rng(0).gamma(9, size=shape)}, states)
        return drawn, np.empty(0, int), {1: ssm.ModelError("No chain can start.")}

    fall_short(monkeypatch)
    monkeypatch.setattr(Separately, "run_sites", losing_one)
    with pytest.warns(ssm.ReliabilityWarning) as said:
        fit = ssm.fit(MODEL, panel(counts(3)), progress=False, key=0)
    assert any("1 of the 3 series could not be fitted" in str(each.message) for each in said)
    assert fit.data.sites == ("s0", "s2") and fit.params["rate"].shape[2] == 2
    assert fit.by_series().loc["s1", "failure"] == "No chain can start."


def fitted_on(devices):
    fit = ssm.fit(MODEL, panel(counts(5)), keep="final", devices=devices, progress=False, key=0)
    return {"rate": fit.params["rate"]}


@pytest.mark.validate
@pytest.mark.parametrize("layout", [name for name in launch.LAYOUTS if name != "one device"])
def test_a_batch_is_exact_on_a_mesh(layout, tmp_path):
    rates = launch.run(f"{__name__}:fitted_on", layout, tmp_path)["rate"]
    for place, y in enumerate(counts(5).values()):
        assert_agrees({"rate": rates[:, :, place]}, exact(y)[0])
