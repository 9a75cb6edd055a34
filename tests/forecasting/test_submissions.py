"""Quantiles, sums, origins of each site's own, hub submissions and mixtures of models."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats

import ssm_jax as ssm
from ssm_jax.checks import combining
from ssm_jax.core.labels import Axes
from tests.forecasting import linear

WEEKS = pd.date_range("2024-11-16", periods=5, freq="7D", name="date")
SITES = ("01", "02", "72", "total")


def by_hand(draws, sites=SITES):
    """From draws `(draws, sites, 4)`, without their total."""
    if sites:
        draws = np.concatenate([draws, draws.sum(axis=1, keepdims=True)], axis=1)
    labels = WEEKS[np.tile(np.arange(1, 5), len(sites or "."))]
    return ssm.Forecast(
        draws,
        Axes(labels, np.ones(len(labels), bool), "state", sites, has_total=bool(sites)),
        WEEKS[0],
    )


def admissions(seed=0, draws=400):
    rng = np.random.default_rng(seed)
    return by_hand(rng.poisson(rng.lognormal(3, 1, (draws, 1, 1)), (draws, 3, 4)).astype(float))


@given(st.lists(st.floats(0, 1), min_size=1, max_size=5, unique=True))
def test_quantiles_are_numpys_without_the_draws_that_failed(levels):
    future = admissions()
    future.draws[:7, 1, 2:] = np.nan
    table = future.quantiles(levels)
    assert table.columns.tolist() == levels and table.index.equals(future.summary().index)
    expected = np.nanquantile(future.draws, levels, axis=0).reshape(len(levels), -1)
    np.testing.assert_allclose(table.T, expected)


@pytest.mark.parametrize("levels", [[5, 95], [], [0.5, 0.5], [np.nan]])
def test_levels_are_probabilities(levels):
    with pytest.raises(ValueError, match="levels must be"):
        admissions().quantiles(levels)


def test_sums_are_taken_within_each_draw():
    future = admissions()
    found = future.summed(sites={"mainland": ["01", "02"], "coast": ["01", "72"]}, times=2)
    table = found.quantiles([0.9])[0.9]
    assert table.index.levels[0].tolist() == ["coast", "mainland", "total"]
    coast = future.draws[:, [0, 2], 2:].sum(axis=(1, 2))
    assert table["coast", WEEKS[4]] == pytest.approx(np.quantile(coast, 0.9))
    np.testing.assert_array_equal(found.draws[:, -1, 0], future.draws[:, :3, :2].sum(axis=(1, 2)))
    december = future.summed(times=[("2024-12", "2024-12")])
    np.testing.assert_array_equal(december.draws[..., 0], future.draws[..., 2:].sum(axis=-1))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"sites": {"a": ["01", 2]}}, "no state '2'"),
        ({"sites": {"a": ["01", "01"]}}, "each of its sites once"),
        ({"times": 3}, "no whole number"),
        ({"times": [(WEEKS[1], "2025-02-01")]}, "no date 2025-02-01"),
    ],
)
def test_a_sum_is_never_short_in_silence(options, words):
    with pytest.raises(ssm.DataError, match=words):
        admissions().summed(**options)


def test_a_submission_follows_flusights_rules(tmp_path):
    future = admissions()
    options = {"target": "wk inc flu hosp", "location": "US", "samples": 100}
    future.to_hubverse(tmp_path, model_id="team-trend", **options)
    table = pd.read_csv(tmp_path / "team-trend" / "2024-11-23-team-trend.csv", dtype=str)
    assert set(table) == {
        *("reference_date", "target", "horizon", "target_end_date", "location"),
        *("output_type", "output_type_id", "value"),
    }
    assert set(table["location"]) == {"01", "02", "72", "US"}
    assert table["value"].str.fullmatch(r"\d+").all()
    days = pd.to_datetime(table["target_end_date"]) - pd.to_datetime(table["reference_date"])
    assert (days.dt.days == 7 * table["horizon"].astype(int)).all()
    tasks = table.groupby(["output_type", "location", "horizon"])
    own = tasks.get_group(("quantile", "US", "3"))
    levels = ["0.01", "0.025", *(f"{n / 100:g}" for n in range(5, 100, 5)), "0.975", "0.99"]
    assert own["output_type_id"].tolist() == levels
    expected = np.quantile(future.draws[:, -1, 3], list(map(float, levels)))
    np.testing.assert_array_equal(own["value"].astype(int), np.round(expected))
    paths = tasks.get_group(("sample", "02", "1"))["value"].astype(int)
    np.testing.assert_array_equal(paths, future.draws[::4, 1, 1])


def test_horizons_count_from_the_reference_date():
    future = by_hand(np.random.default_rng(0).lognormal(size=(50, 4)), sites=None)
    table = future.to_hubverse(location="US", reference_date="2024-11-30", levels=[0.5])
    assert table["horizon"].tolist() == [-1, 0, 1, 2]
    np.testing.assert_allclose(table["value"], np.median(future.draws, axis=0))
    with pytest.raises(ssm.DataError, match="2024-11-27 is no whole number of steps"):
        future.to_hubverse(location="US", reference_date="2024-11-27")
    assert "total" not in set(admissions().to_hubverse()["location"])


def test_each_site_can_go_on_from_its_own_last_row():
    table = pd.DataFrame({"site": list("aabbcc"), "year": [5, 6, 1, 2, 5, 6], "y": 1, "rain": 0})
    params, final = {"c": [0.5], "sigma": [0.0]}, [[8.0, 16.0, 24.0]]
    data = ssm.Data(table, time="year", site="site")
    fit = ssm.Fit.from_draws(linear.model(), data, params=params, final_state=final)
    rain = {"rain": pd.Series(np.arange(10.0) / linear.EFFECT)}
    future = ssm.forecast(fit, horizon=2, inputs=rain, origin="own", draws=2, key=0)
    expected = {("a", 7): 11, ("a", 8): 13.5, ("b", 3): 11, ("b", 4): 9.5}
    assert future.summary()["mean"].to_dict() == pytest.approx(
        expected | {("c", 7): 19, ("c", 8): 17.5}
    )
    assert future.origin.to_dict() == {"a": 6, "b": 2, "c": 6}
    assert future.extinction_time(11.5)["q50"].dropna().to_dict() == {"a": 7, "b": 3}
    assert future.to_xarray()["year"].sel(site="b").values.tolist() == [3, 4]
    assert future.summed(sites={"late": ["a", "c"]}).summary()["mean"]["late", 8] == 31
    with pytest.raises(ssm.DataError, match="different times"):
        future.summed(sites={"all": list("abc")})


def constant(value, draws):
    return by_hand(np.full((draws, 3, 4), float(value)))


def test_a_mixture_gives_each_model_its_share_of_whole_paths():
    found = ssm.combine({"a": constant(0, 100), "b": constant(1, 300)}, {"b": 3, "a": 1}, key=0)
    assert found.num_draws == 100 and np.ptp(found.draws[:, :3], axis=(1, 2)).max() == 0
    np.testing.assert_allclose(found.summary()["mean"], np.repeat([0.75, 0.75, 0.75, 2.25], 4))
    with pytest.raises(ssm.DataError, match="differ in their times"):
        ssm.combine({"a": found, "b": found.summed(times=2)}, {"a": 1, "b": 1}, key=0)


def test_independent_series_are_each_weighted_by_their_own_evidence():
    def fit(*log_evidence):
        series = {"log_evidence": dict(zip(SITES, log_evidence, strict=False))}
        return dataclasses.replace(linear.fit(2), settings={"series": series})

    fits = {"a": fit(0.0, -50.0, 0.0), "b": fit(np.log(3), 0.0, 0.0)}
    found = ssm.combine({"a": constant(0, 4000), "b": constant(1, 4000)}, fits, key=0)
    table = found.summary().xs(WEEKS[1], level="date")
    np.testing.assert_allclose(table["mean"], [0.75, 1.0, 0.5, 2.25])
    # The variances add only if the series choose their models independently.
    assert table.loc["total", "sd"] ** 2 == pytest.approx(3 / 16 + 1 / 4, abs=4 * 0.433 / 63)


def test_stacking_maximises_the_log_score_of_the_mixture():
    y = stats.gamma.rvs(2, size=300, random_state=0)
    densities = np.column_stack([stats.norm.logpdf(y, 1.5, 0.8), stats.expon.logpdf(y, scale=3)])
    best = optimize.minimize_scalar(
        lambda w: -special.logsumexp(densities, axis=1, b=[w, 1 - w]).sum(), bounds=(0, 1)
    ).x
    assert 0.1 < best < 0.9
    np.testing.assert_allclose(combining.stacked(densities), [best, 1 - best], atol=1e-4)


@pytest.mark.parametrize("kind", [dict, pd.DataFrame])
def test_sites_with_origins_of_their_own_read_their_own_inputs(kind):
    table = pd.DataFrame({"site": [7, 7, 8, 8], "year": [5, 6, 1, 2], "y": 1, "rain": 0})
    params, data = {"c": [0.0], "sigma": [0.0]}, ssm.Data(table, time="year", site="site")
    fit = ssm.Fit.from_draws(linear.model(), data, params=params, final_state=[[0.0, 0.0]])
    rain = kind({site: pd.Series(site * np.arange(10.0) / linear.EFFECT) for site in (9, 8, 7)})
    future = ssm.forecast(fit, horizon=2, inputs={"rain": rain}, origin="own", draws=2, key=0)
    np.testing.assert_allclose(future.draws[0], [[49, 56], [24, 32]])


def test_a_large_batch_takes_fewer_draws_by_default():
    data = ssm.Data({"site": range(1000), "year": 2000, "y": 1, "rain": 0}, "year", site="site")
    model = ssm.Model(linear.Linear(0.5, 1.0), linear.model().observations, sites="separate")
    fit = ssm.Fit.from_draws(model, data, final_state=np.zeros((600, 1000)))
    assert ssm.forecast(fit, horizon=1, inputs={"rain": 0}, key=0).num_draws == 2400
