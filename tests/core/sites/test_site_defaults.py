"""Separate series take their default priors from their own data."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest

import ssm_jax as ssm
from ssm_jax import models
from ssm_jax.core import dynamics
from ssm_jax.core.problem import prepare
from ssm_jax.models import defaults
from ssm_jax.numerics import trees
from ssm_jax.storage.netcdf import OWN_DEFAULTS

RNG = np.random.default_rng(0)


def series(size, first, rows, blank=0):
    count = np.round(size * np.exp(0.3 * RNG.normal(size=rows)))
    count[:blank] = np.nan
    rain = RNG.normal(np.log1p(size), 1 + blank, rows)
    return pd.DataFrame({"year": first + np.arange(rows), "count": count, "rain": rain})


TABLES = {
    "small": series(20, 1990, 14),
    "huge": series(2e7, 1950, 22),
    "late": series(300, 1985, 12, blank=3),
    "none": series(0, 2000, 9),
}


def panel(*names, **more):
    tables = {name: TABLES[name] for name in names} | more
    return ssm.Data(pd.concat(tables, names=["site"]), time="year", site="site")


def model_of(sites="separate", **options):
    process = models.Gompertz(drivers=["rain"], **options)
    return ssm.Model(process, {"count": models.NegativeBinomial()}, sites=sites)


def facts(model, data):
    """By site: the parameters at one position, and the density of one path under them."""
    problem = prepare(model, data)
    model, space = problem.model, problem.model.space
    path = np.where(data.real_rows, np.nan_to_num(data["count"]), np.nan) + 1.5
    path = pd.DataFrame(np.atleast_2d(path)).ffill(axis=1).to_numpy().reshape(path.shape)

    @jax.jit
    def found():
        centre, spread = space.typical()
        params = space.constrain(centre + 0.3 * spread)[0]
        return params, dynamics.over_sites(
            dynamics.path_log_density, model, params, problem.rows, path
        )

    return np.column_stack([np.atleast_1d(x) for x in jax.tree.leaves(found())])


@pytest.mark.slow
def test_each_site_is_as_it_would_be_alone():
    together = facts(model_of(), panel(*TABLES))
    for row, table in zip(together, TABLES.values(), strict=True):
        np.testing.assert_allclose(row, facts(model_of(None), ssm.Data(table, time="year"))[0])


@pytest.mark.slow
def test_a_fitted_model_keeps_each_sites_defaults_in_another_table():
    fitted = model_of().with_defaults(panel("small", "huge"))
    before = facts(fitted, panel("small", "huge"))
    after = facts(fitted, panel("huge", "small", new=TABLES["small"]))
    np.testing.assert_allclose(after[:2], before[::-1])
    shared = model_of().with_shared_defaults(panel("small", "huge"))
    np.testing.assert_allclose(after[2], facts(shared, panel("small", "huge"))[0])
    assert not np.allclose(after[2], after[1])


def test_a_site_that_cannot_set_its_defaults_is_named():
    with pytest.warns(ssm.DataWarning, match="site dry cannot set default priors"):
        data = panel("small", "huge", dry=TABLES["small"].assign(rain=0.0))
        found = model_of().with_defaults(data)
    assert found.own is not None


@pytest.mark.parametrize("is_own", [True, False])
def test_a_saved_fit_keeps_the_defaults_that_it_was_made_with(is_own, tmp_path):
    data = panel("small", "huge")
    model = model_of() if is_own else model_of().with_shared_defaults(data)
    params = {name: np.full((4, 2), 0.1) for name in model.with_defaults(data).space.names}
    fit = ssm.Fit.from_draws(model, data, params=params, final_state=np.ones((4, 2)))
    fit.save(tmp_path / "first.nc")
    ssm.load(tmp_path / "first.nc").save(tmp_path / "second.nc")
    loaded = ssm.load(tmp_path / "second.nc", model_of())
    assert (loaded.model.own is not None) == (OWN_DEFAULTS in loaded.settings) == is_own


@pytest.mark.validate
@pytest.mark.parametrize("method", ["auto", "hmc"])
def test_a_huge_series_and_one_of_zeros_change_no_other(method):
    alone = ssm.fit(model_of(None), ssm.Data(TABLES["small"], time="year"), key=1).summary()
    fit = ssm.fit(model_of(), panel("huge", "small", "none"), method, draws=1000, key=0)
    among = fit.summary().loc[[f"{name}[small]" for name in alone.index]]
    for name in ("b", "a", "sigma", "effect_rain"):
        ours, theirs = alone.loc[name], among.loc[f"{name}[small]"]
        error = ours["sd"] * np.sqrt(1 / ours["ess"] + 1 / theirs["ess"])
        assert abs(ours["mean"] - theirs["mean"]) < 4 * error, name


def varied_panel():
    """Two sites of each kind, since one alone is never a batch."""
    rng, tables = np.random.default_rng(1), {}
    for copy in range(2):
        for name, size in [("small", 20), ("huge", 2e7), ("late", 300), ("zeros", 0), ("rare", 1)]:
            rows = 9 + 3 * copy + len(name)
            table = series(size, 1980 + len(tables), rows, blank=(2 + copy) * (name == "late"))
            tables[f"{name}{copy}"] = table.assign(
                other=rng.poisson(50, rows), catch=rng.poisson(size / 10 + 1, rows)
            ).drop(index=5)
        usual = tables[f"small{copy}"]
        tables[f"dry{copy}"] = usual.assign(rain=1.0, catch=0)
        tables[f"blank{copy}"] = usual.assign(count=np.nan)
        tables[f"negative{copy}"] = usual.assign(count=-1.0, other=0)
        tables[f"short{copy}"] = usual[: 1 + copy]
    return ssm.Data(pd.concat(tables, names=["site"]), time="year", site="site")


COUNTED = {"count": models.NegativeBinomial()}
READY_MADE = {
    "Gompertz": (models.Gompertz(drivers=["rain", "year"], lags=2), COUNTED),
    "Ricker": (
        models.Ricker(drivers=["rain"], interactions=["rain"], standardise=False, removals="catch"),
        {"count": models.Normal(), "other": models.LogNormal()},
    ),
    "ThetaLogistic": (models.ThetaLogistic(noise="moments"), {("count", "other"): models.Normal()}),
    "Exponential": (models.Exponential(demographic=True), {"count": models.Calibrated(slope=1)}),
    "imputed": (models.Exponential(drivers=["year"], impute=True), {"count": models.Binomial()}),
    "Trend": (models.Trend(season=3), COUNTED),
    "Structural": (models.Structural(slope=True, season=4, cycle=True, drivers=["rain"]), COUNTED),
    "logit": (models.Structural(link="logit"), {("count", "rain"): models.Normal()}),
    "Deer": (models.Deer(), {"count": models.Poisson(of=0)}),
    "Renewal": (models.Renewal(generation=[0, 0.5, 0.5], drivers=["rain"]), COUNTED),
    "SurplusProduction": (models.SurplusProduction(catch="catch"), {"count": models.StockIndex()}),
}


@pytest.mark.parametrize("name", READY_MADE)
def test_defaults_set_at_once_are_those_set_site_by_site(name, monkeypatch):
    model, data = ssm.Model(*READY_MADE[name], sites="separate"), varied_panel()

    def own():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = model.with_defaults(data)
        sites = [found.at_site(trees.take(found.own, site)) for site in range(len(data.sites))]
        return sites, [str(each.message) for each in caught if "cannot set" in str(each.message)]

    at_once, lacking = own()
    monkeypatch.delattr(type(model.process).with_defaults, "broadcasts")
    by_site, expected = own()
    assert lacking == expected
    assert jax.tree.structure(at_once) == jax.tree.structure(by_site)
    for ours, theirs in zip(*map(jax.tree.leaves, (at_once, by_site)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-12, atol=1e-13)


def test_calls_do_not_grow_with_the_sites_unless_the_method_is_the_users(monkeypatch):
    class Own(models.Gompertz):
        def with_defaults(self, data, observed):
            return super().with_defaults(data, observed)

    sizes, size_of = [], defaults.size_of

    def counting(streams, data):
        sizes.append(len(data.sites))
        return size_of(streams, data)

    monkeypatch.setattr(defaults, "size_of", counting)
    data = panel("small", "huge", again=TABLES["small"])
    for process, expected in [(models.Gompertz(), [3, 3]), (Own(), [3, 1, 1, 1])]:
        sizes.clear()
        assert ssm.Model(process, COUNTED, sites="separate").with_defaults(data).own is not None
        # The process and the observation each ask once.
        assert sizes == np.repeat(expected, 2).tolist()
