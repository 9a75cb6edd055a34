"""Separate series take their default priors from their own data."""

import jax
import numpy as np
import pandas as pd
import pytest

import ssm_jax as ssm
from ssm_jax import models
from ssm_jax.core import dynamics
from ssm_jax.core.problem import prepare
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


def test_the_wide_priors_stay_shared():
    assert model_of(defaults="wide").with_defaults(panel("small", "huge")).own is None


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
