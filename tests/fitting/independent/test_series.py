"""Independent series, fitted by the default engine or by chains."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ssm_jax as ssm
from ssm_jax import dist, models
from ssm_jax.core.problem import prepare
from ssm_jax.fitting.independent import batched_chains
from ssm_jax.fitting.methods import convergence
from ssm_jax.fitting.methods.importance_driver import ImportanceDriver
from ssm_jax.samplers.importance.budget import Budget
from tests import cases, oracles
from tests.outside import assert_agrees, by_row

COUNTS = {"bog": [0, 1, np.nan, 0, 5, 2], "fen": [9, 14, 6, 11], "mire": [3, np.nan, 0, 0, 1]}


def panel(values):
    tables = [pd.DataFrame({"site": k, "t": range(len(y)), "y": y}) for k, y in values.items()]
    return ssm.Data(pd.concat(tables), time="t", site="site")


def model_of(observation):
    process = cases.AR1(a=ssm.param(dist.Normal(0.3, 0.5)), sigma=ssm.param(dist.Gamma(4.0, 8.0)))
    return ssm.Model(process, {"y": observation}, sites="separate")


def assert_each_is_exact(fit):
    def log_prior(a, sigma):
        return stats.norm.logpdf(a, 0.3, 0.5) + stats.gamma.logpdf(sigma, 4, scale=1 / 8)

    grids = {"a": np.linspace(-2.2, 2.8, 31), "sigma": np.linspace(0.04, 2.44, 31)}
    total = 0.0
    for site, y in enumerate(COUNTS.values()):
        own = {name: draws[:, :, site] for name, draws in fit.params.items()}
        exact, log_evidence = oracles.posterior(oracles.poisson, y, grids, log_prior)
        assert_agrees(own | by_row("x", fit.states[:, :, site, : len(y)]), exact)
        total += log_evidence
    if fit.log_evidence is not None:
        assert abs(fit.log_evidence - total) < 4 * fit.log_evidence_se < 0.2


@pytest.fixture
def two_at_once(monkeypatch):
    monkeypatch.setitem(batched_chains._SERIES_AT_ONCE, "cpu", 2)


@pytest.mark.parametrize(
    ("method", "name"),
    [
        pytest.param("auto", "importance", marks=pytest.mark.slow),
        pytest.param("hmc", "hmc", marks=pytest.mark.validate),
    ],
)
def test_each_series_gets_its_own_exact_posterior(method, name, two_at_once, tmp_path):
    def fitted():
        options = {"draws": 1000, "checkpoint": tmp_path / "work", "key": 0}
        return ssm.fit(model, panel(COUNTS), method, **options)

    model = model_of(cases.Census())
    assert_each_is_exact(fit := fitted())
    assert fit.method == name and "sigma[fen]" in fit.summary().index
    fit.save(tmp_path / "fit.nc")
    np.testing.assert_array_equal(ssm.load(tmp_path / "fit.nc", model=model).states, fit.states)
    np.testing.assert_array_equal(fitted().states, fit.states)


@pytest.mark.slow
def test_a_series_in_doubt_is_run_again_and_then_named(two_at_once, monkeypatch):
    def only_the_last(found, total_draws):
        sites = found.final_state.shape[1]
        return np.arange(sites) == sites - 1

    monkeypatch.setattr(convergence.SiteDiagnostics, "unsettled", only_the_last)
    monkeypatch.setattr(batched_chains, "_THINNINGS", (2,))
    with pytest.warns(ssm.ReliabilityWarning, match="1 of the 3 series .* 2 times as long: mire"):
        fit = ssm.fit(model_of(cases.Census()), panel(COUNTS), "hmc", draws=1000, key=0)
    assert fit.settings["series_run_again"] >= 1
    assert (fit.by_series()["doubt"] != "").tolist() == [False, False, True]
    assert_each_is_exact(fit)


def test_only_the_series_that_mix_badly_are_in_doubt():
    rng = np.random.default_rng(0)
    params, states = {"a": rng.normal(size=(4, 500, 4))}, rng.normal(size=(4, 500, 4, 3))
    params["a"][0, :, 1] += 1
    states[:, :, 2, -1] = np.cumsum(states[:, :, 2, -1], axis=1)
    states[:, :, 3] = 7
    found = convergence.SiteDiagnostics.of(params, states)
    assert found.unsettled(4 * 500).tolist() == [False, True, True, False]


def test_an_accelerator_takes_every_series_at_once(monkeypatch):
    with jax.default_device("cpu"):
        assert batched_chains._width(1000, None) == 32
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert batched_chains._width(1000, None) == 1000


def test_one_shared_parameter_ties_the_sites_together():
    data = panel(COUNTS)
    own = ssm.param(dist.Normal(0, 1), sites="separate")
    tied = ssm.Model(models.Exponential(r=own), {"y": models.Poisson()})
    apart = ssm.Model(models.Exponential(), {"y": models.Poisson()}, sites="separate")
    assert not batched_chains.are_independent(tied.with_defaults(data))
    assert batched_chains.are_independent(apart.with_defaults(data))
    with pytest.raises(ssm.ModelError, match='sites="pooled"'):
        ssm.Model(models.Exponential(), {"y": models.Poisson()}, sites="pooled")


@pytest.mark.validate
def test_centred_series_of_unequal_length():
    process = cases.AR1(a=ssm.param(dist.Normal(0.3, 0.5)))
    model = ssm.Model(process, {"y": cases.Census()}, sites="separate")
    fit = ssm.fit(model, panel(COUNTS), ssm.HMC(parameterisation="centred"), draws=1000, key=0)
    for site, y in enumerate(COUNTS.values()):
        grids = {"a": np.linspace(-2.2, 2.8, 41)}
        exact = oracles.posterior(oracles.poisson, y, grids, lambda a: -2 * (a - 0.3) ** 2)[0]
        own = {"a": fit.params["a"][:, :, site]} | by_row("x", fit.states[:, :, site, : len(y)])
        assert_agrees(own, exact)


@pytest.mark.validate
def test_exactly_observed_series_with_their_own_gaps():
    values = {"east": [1.2, np.nan, 0.1, 0.9], "west": [0.3, 2.0, 2.4, np.nan, 1.1]}
    process = cases.AR1(a=ssm.param(dist.Normal(0.3, 0.5)))
    fit = ssm.fit(ssm.Model(process, {"y": ssm.Exact()}, sites="separate"), panel(values), key=0)
    for site, y in enumerate(map(np.array, values.values())):
        # Each observed row, given the last one seen, is a regression on `a`.
        seen = np.flatnonzero(~np.isnan(y))
        gap = np.diff(seen)
        slope, variance = (1 - 0.7**gap) / 0.3, 0.25 * (1 - 0.49**gap) / 0.51
        left = y[seen[1:]] - 0.7**gap * y[seen[:-1]]
        precision = 4 + np.sum(slope**2 / variance)
        mean = (4 * 0.3 + np.sum(slope * left / variance)) / precision
        exact = pd.DataFrame({"mean": mean, "sd": precision**-0.5}, ["a"])
        assert_agrees({"a": fit.params["a"][:, :, site]}, exact)


class Few(ssm.Observation):
    def observe(self, x, u):
        return dist.Binomial(10, jax.nn.sigmoid(x))


@pytest.mark.validate
def test_an_impossible_series_spares_the_rest_under_chains():
    with pytest.warns(ssm.ReliabilityWarning, match=r"1 of the 3 series.*site fen.* 14"):
        fit = ssm.fit(model_of(Few()), panel(COUNTS), "hmc", keep="final", key=0)
    assert fit.data.sites == ("bog", "mire") and fit.final_state.shape == (4, 500, 2)
    assert "14" in fit.by_series().loc["fen", "failure"] and len(fit.doubts) == 1


@pytest.mark.validate
def test_an_impossible_series_is_named_and_spares_the_rest(tmp_path):
    with pytest.warns(ssm.ReliabilityWarning, match=r"1 of the 3 series.*site fen.* 14"):
        fit = ssm.fit(model := model_of(Few()), panel(COUNTS), key=0)
    others = ssm.fit(model, panel({name: COUNTS[name] for name in ("mire", "bog")}), key=0)
    assert fit.data.sites == ("bog", "mire")
    np.testing.assert_allclose(fit.params["a"], others.params["a"][..., ::-1])
    fit.save(tmp_path / "fit.nc")
    table = ssm.load(tmp_path / "fit.nc", model).by_series()
    assert table["method"].to_dict() == {"bog": "importance", "mire": "importance", "fen": ""}
    assert "14" in table.loc["fen", "failure"] and (table["ess"][:2] > 400).all()
    assert table["log_evidence"].sum() == pytest.approx(fit.log_evidence)
    with pytest.raises(ssm.ModelError, match=r"site fen.* 14"):
        ssm.fit(model, panel({"fen": COUNTS["fen"], "marsh": [12, 1]}), key=0)


def test_series_share_a_few_programs_and_wait_only_for_their_like(on_cpu):
    data = panel({f"s{n}": np.ones(rows) for n, rows in enumerate([300, 20, 65, 31, 256, 60])})
    driver = ImportanceDriver(
        prepare(model_of(cases.Census()), data), (4, 500), None, is_independent=True
    )
    groups = driver._groups(np.arange(6), Budget(4096, 4, 800, 2048), None)
    found = [(places.tolist(), rows) for places, rows, _ in groups]
    assert found == [([1, 3, 5], 64), ([2, 4], 256), ([0], 320)]


@pytest.mark.slow
def test_the_draws_of_a_series_do_not_depend_on_the_rest_of_the_table():
    def fitted(values):
        return ssm.fit(model_of(cases.Census()), panel(values), draws=1000, progress=False, key=0)

    # Another place, another call of the program, and more padding.
    crowd = {f"s{n}": np.arange(n, n + 12) % 7 for n in range(17)}
    few, many = fitted(COUNTS), fitted(crowd | {"fen": COUNTS["fen"], "twin": COUNTS["fen"]})
    own, there, twin = few.data.sites.index("fen"), *map(many.data.sites.index, ["fen", "twin"])
    for name, draws in many.params.items():
        np.testing.assert_allclose(draws[:, :, there], few.params[name][:, :, own], atol=1e-8)
        assert not np.allclose(draws[:, :, there], draws[:, :, twin])
    np.testing.assert_allclose(many.states[:, :, there, :4], few.states[:, :, own, :4], atol=1e-8)
