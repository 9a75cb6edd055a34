"""`models.automatic`: what it reads from a table, and its forecasts of awkward panels."""

import numpy as np
import pandas as pd
import pytest

import ssm_jax as ssm
from ssm_jax import models
from ssm_jax.cli import main

pytestmark = pytest.mark.usefixtures("optimised")
LEVELS = [0.001, 0.1, 0.5, 0.9, 0.999]


def dated(frequency, rows, **more):
    days = pd.date_range("2020-01-06", periods=rows, freq=frequency)
    return ssm.Data({"ds": days, "y": 1.0, **more}, "ds")


@pytest.mark.parametrize(
    ("frequency", "rows", "periods"),
    [
        ("YS", 9, ()),
        ("QS", 9, (4,)),
        ("MS", 5, (12,)),
        ("W", 60, (52.18,)),
        ("D", 90, (7,)),
        ("D", 800, (7, 365.25)),
        ("B", 90, (5,)),
        ("h", 400, (24, 168)),
    ],
)
def test_the_dates_give_the_seasons(frequency, rows, periods):
    table = dated(frequency, rows).to_frame()
    data = ssm.Data(table, "ds", step="weekday" if frequency == "B" else None)
    seasons = models.automatic(data).process.seasons
    assert tuple(season.period for season in seasons) == periods
    frequencies = [round(k / season.period, 9) for season in seasons for k in season.harmonics]
    assert len(set(frequencies)) == len(frequencies)


def test_what_is_unclear_is_asked_for():
    data = ssm.Data({"t": range(5), "a": 1.0, "b": 2.0}, "t")
    with pytest.raises(ssm.DataError, match="numeric columns 'a', 'b'"):
        models.automatic(data)
    assert models.automatic(data, drivers="a").streams == ("b",)
    with pytest.raises(ssm.ModelError, match="at least 2 rows, not 0"):
        models.automatic(data, column="a", season=[12, 0])
    with pytest.raises(ssm.DataError, match="Holidays need dates"):
        models.automatic(data, column="a", holidays=["2020-01-01"]).with_defaults(data)
    with pytest.raises(ssm.DataError, match="has the text 'few'"):
        models.automatic(ssm.Data({"t": [1, 2], "n": [3, "few"]}, "t"))


def awkward_panel():
    rng, t = np.random.default_rng(0), np.arange(48)
    seasonal = 100 * np.exp(0.3 * np.sin(t * np.pi / 6) + rng.normal(0, 0.03, 48))
    series = {
        "seasonal": seasonal,
        "in other units": seasonal * 1e-6,
        "a spike at the end": np.where(t == 46, 3 * seasonal, seasonal),
        "gaps": np.where((t % 7 == 3) | ((t > 20) & (t < 27)), np.nan, seasonal),
        "lapsed": np.where(t > 35, np.nan, seasonal),
        "late": seasonal[-7:],
        "one value": seasonal[-1:],
        "constant": np.full(48, 5.5),
        "zeros": np.zeros(48),
        "sparse": rng.poisson(0.3, 48),
        "signed": 4 * np.sin(t * np.pi / 6) + rng.normal(0, 0.3, 48),
        "a new level": np.where(t < 30, 10, 50) + rng.normal(0, 0.5, 48),
        "a wild value": np.where(t == 20, 1e9, seasonal),
        "blank": np.full(48, np.nan),
    }
    months = pd.date_range("2021-01-01", periods=48, freq="MS")
    each = ({"unique_id": name, "ds": months[-len(y) :], "y": y} for name, y in series.items())
    return pd.concat(map(pd.DataFrame, each))


@pytest.fixture(scope="module")
def fit():
    data = ssm.Data(awkward_panel(), "ds", site="unique_id")
    with pytest.warns(ssm.ReliabilityWarning, match="1 of the 14 series could not be fitted"):
        return ssm.fit(models.automatic(data), data, key=0)


@pytest.mark.slow
def test_every_awkward_series_gets_a_sensible_forecast(fit):
    with pytest.warns(ssm.ReliabilityWarning, match=r"\(for unique_id a wild value\)"):
        future = ssm.forecast(fit, horizon=12, origin="own", key=1)
    table, means = future.quantiles(LEVELS), future.summary()["mean"]
    assert means.between(table[0.001], table[0.999]).all() and not future.num_failed.any()
    assert table.loc["late"].index[0] == pd.Timestamp("2025-01-01")
    truth = 100 * np.exp(0.3 * np.sin(np.arange(12) * np.pi / 6))
    for name in ("seasonal", "a spike at the end", "gaps", "lapsed"):
        np.testing.assert_allclose(table.loc[name, 0.5], truth, rtol=0.1, err_msg=name)
    np.testing.assert_allclose(table.loc["in other units", 0.5], truth * 1e-6, rtol=0.1)
    np.testing.assert_allclose(
        table.loc["signed", 0.5], 4 * np.sin(np.arange(12) * np.pi / 6), atol=0.8
    )
    np.testing.assert_allclose(table.loc["constant", [0.1, 0.9]], 5.5, rtol=0.01)
    np.testing.assert_allclose(table.loc["a new level", 0.5][:3], 50, rtol=0.1)
    assert (table.loc["zeros", 0.9] == 0).all() and (table.loc["sparse", 0.9] <= 2).all()
    assert (future.draws[:, fit.data.sites.index("sparse")] % 1 == 0).all()


@pytest.mark.slow
def test_it_is_an_ordinary_model(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = ssm.load(tmp_path / "fit.nc", models.automatic(fit.data))
    np.testing.assert_array_equal(loaded.states["level"], fit.states["level"])
    smoothed = fit.state_summary().loc["seasonal", "mean"]
    np.testing.assert_allclose(smoothed, fit.data["y"][0], rtol=0.1)
    more = pd.DataFrame(
        {"unique_id": ["one value"], "ds": [pd.Timestamp("2025-01-01")], "y": [5e3]}
    )
    updated = fit.update(pd.concat([fit.data.to_frame(), more]), key=2)
    assert updated.method == fit.method and updated.model.learned_shares.keys()
    after, before = (f.final_state["level"][..., 6].mean() for f in (updated, fit))
    assert after > before + 1


@pytest.mark.slow
@pytest.mark.filterwarnings("default::ssm_jax.ReliabilityWarning")
def test_the_command_fits_it_and_streams_it(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table = awkward_panel().query("unique_id in ['seasonal', 'gaps', 'lapsed', 'a new level']")
    table.to_csv("t.csv", index=False)
    flags = "--time ds --count y --site unique_id --horizon 2 --devices 1"
    assert main(f"forecast t.csv {flags} --process auto --where unique_id!=lapsed".split()) == 0
    medians = pd.read_csv("out/forecast.csv").groupby("site")["q50"].first()
    assert medians.to_dict() == pytest.approx(
        {"seasonal": 100, "gaps": 100, "a new level": 50}, rel=0.1
    )
    assert "was skipped" not in (tmp_path / "out/report.html").read_text("utf-8")
    assert ssm.load("out/fit.nc").model.sites == "separate"

    monkeypatch.setattr("ssm_jax.forecasting.streaming._SERIES_IN_A_PART", 3)
    twice = table.query("unique_id == 'gaps'").assign(unique_id="twice").iloc[[0, 1, 1]]
    pd.concat([table, twice]).sort_values("ds", kind="stable").to_parquet("t.parquet")
    assert main(["stream", "t.parquet", *flags.split(), "--out=all", "--share=2/2"]) == 0
    written = (tmp_path / "all/forecast/part-000001.parquet").stat().st_mtime_ns
    assert main(["stream", "t.parquet", *flags.split(), "--out=all"]) == 0
    assert (tmp_path / "all/forecast/part-000001.parquet").stat().st_mtime_ns == written
    assert "Forecast 4 series, and left out 1." in capsys.readouterr().out
    found = pd.read_parquet("all/forecast").groupby("unique_id")["0.5"].first()
    assert found.to_dict() == pytest.approx(medians.to_dict() | {"lapsed": 100}, rel=0.1)
    assert main(["stream", "t.parquet", *flags.split(), "--out=all", "--season=6"]) == 1
    assert "results of another call" in capsys.readouterr().err


@pytest.mark.validate
def test_a_checkpoint_gives_the_same_draws(tmp_path):
    table = awkward_panel().query("unique_id in ['seasonal', 'late', 'gaps']")
    data = ssm.Data(table, "ds", site="unique_id")
    options = {"checkpoint": tmp_path, "checkpoint_every": 0, "key": 0}
    first, resumed = (ssm.fit(models.automatic(data), data, **options) for _ in range(2))
    np.testing.assert_array_equal(resumed.states["level"], first.states["level"])
    np.testing.assert_array_equal(resumed.params["sigma"], first.params["sigma"])


@pytest.mark.validate
def test_daily_series_recover_their_promotions_and_holidays_with_calibrated_intervals(float32):
    rng, count, days = np.random.default_rng(1), 60, pd.date_range("2022-01-01", periods=765)
    t, holidays = np.arange(len(days)), days[(days.day == 25) & (days.month % 2 == 1)]
    lift, dip = rng.uniform(0.3, 0.8, (2, count, 1))
    promotion = rng.uniform(size=(count, len(days))) < 0.04
    weekly, phase = rng.normal(0, 0.2, (count, 7))[:, t % 7], rng.uniform(0, 7, (count, 1))
    logs = 5 + weekly + 0.3 * np.sin(2 * np.pi * t / 365.25 + phase) + lift * promotion
    logs += rng.normal(0, 0.005, logs.shape).cumsum(axis=1) - dip * days.isin(holidays)
    y = np.exp(logs + rng.normal(0, 0.1, logs.shape))
    table = pd.MultiIndex.from_product([range(count), days], names=["id", "ds"]).to_frame(
        index=False
    )
    table = table.assign(y=y.ravel(), promotion=1.0 * promotion.ravel())
    data = ssm.Data(table[table["ds"] < days[-35]], "ds", site="id")
    model = models.automatic(data, drivers="promotion", holidays=holidays)
    fit = ssm.fit(model, data, key=0)

    # Each effect as the log of the ratio that it makes at the recent level, under its own power.
    power, effects = fit.params["power"][..., None], fit.final_state["effect"]
    transform = fit.model.own.parts[0].scale.transform
    usual = np.exp(logs - lift * promotion + dip * days.isin(holidays))[:, :-35].mean(axis=1)
    base = (usual / transform.unit)[:, None] ** power
    ratios = np.log1p(power * effects / base).reshape(-1, count, 2) / power.reshape(-1, count, 1)
    low, middle, high = np.quantile(ratios, [0.1, 0.5, 0.9], axis=0)
    truth = np.hstack([lift, -dip])
    inputs = {"promotion": table[table["ds"] >= days[-35]].drop(columns="y")}
    future = ssm.forecast(fit, horizon=35, inputs=inputs, origin="own", key=1)
    ends = future.quantiles([0.1, 0.9]).to_numpy().reshape(count, 35, 2)
    is_inside = (ends[..., 0] <= y[:, -35:]) & (y[:, -35:] <= ends[..., 1])
    is_special = (promotion | days.isin(holidays))[:, -35:]
    covered = ((low <= truth) & (truth <= high)).mean()
    assert abs(middle - truth).mean() < 0.04
    assert abs(covered - 0.8) < 3 * (0.16 / truth.size) ** 0.5
    assert abs(is_inside[is_special].mean() - 0.8) < 3 * (0.16 / is_special.sum()) ** 0.5
    assert abs(is_inside.mean() - 0.8) < 3 * is_inside.mean(axis=1).std() / count**0.5


@pytest.mark.validate
def test_a_backtest_with_two_seasons_knows_the_shorter():
    t = np.arange(60)
    y = 100 + 20 * (t % 4) + 10 * np.sin(t * np.pi / 5) + np.random.default_rng(0).normal(size=60)
    options = {"process": "auto", "season": [10, 4], "backtest": 56, "horizon": 2}
    analysis = ssm.Analysis(pd.DataFrame({"t": t, "y": y}), time="t", count="y", **options)
    # The noise has outliers, so a variance is hard to estimate.
    with pytest.warns(ssm.ReliabilityWarning, match="a few extreme draws"):
        report = analysis.run(progress=False)
    assert "the parameters are rough" in str(report) and "the parameters are rough" in report.html
    assert "parameter" not in set(report.tables["advice"]["kind"])
    crps = report.tables["backtest"].groupby("forecaster")["crps"].mean()
    # The shorter season has a range of 60, and the longer one of 20.
    assert crps["model"] < crps["climatology"] < 10
