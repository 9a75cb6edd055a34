"""Series of mostly zeros, series that never change, and series with no data."""

import numpy as np
import pytest

import ssm_jax as ssm
from ssm_jax import models
from ssm_jax.core.problem import prepare
from ssm_jax.models import defaults
from tests import cases
from tests.fitting.independent.test_series import panel
from tests.outside import shared_table

QUIET = {"progress": False, "key": 0}
PROCESSES = {
    name: getattr(models, name)
    for name in [
        "Exponential",
        "Gompertz",
        "Ricker",
        "ThetaLogistic",
        "BevertonHolt",
        "Trend",
        "Structural",
    ]
}


@pytest.mark.parametrize(
    ("y", "sparsity"),
    [([3, 1, 2, 5] * 3, 0), ([0, 0, 1, 6] * 3, 1), ([0, 0, 1, 6000] * 3, 0), ([0] * 12, 1)],
)
def test_small_counts_among_zeros_are_sparse_in_any_units(y, sparsity):
    for unit in (1, 1e-3):
        data = cases.series(y=unit * np.array(y))
        assert defaults.size_of([data["y"]], data).sparsity == sparsity


@pytest.mark.parametrize(("y", "scale"), [([0, 0, 1, 6, 2], 0.55), ([0, 0, 0, 6, 2], 0.22)])
def test_process_error_keeps_its_scale_until_most_counts_are_zero(y, scale):
    model = ssm.Model(models.Gompertz(), {"y": models.Poisson()})
    prior = model.with_defaults(cases.series(y=np.array(y * 3, float))).process.sigma.prior
    assert (prior.scale, prior.concentration) == pytest.approx((scale, 4))


@pytest.mark.parametrize(
    ("y", "mean"), [([0] * 20, 1 / 20), ([0, 0, 0, 2] * 5, 11 / 20), ([2, 4], 3)]
)
def test_a_capacity_is_centred_on_the_mean_with_its_zeros(y, mean):
    model = ssm.Model(models.BevertonHolt(), {"y": models.Poisson()})
    prior = model.with_defaults(cases.series(y=np.array(y, float))).process.K.prior
    assert np.exp(prior.loc) == pytest.approx(mean)


@pytest.mark.parametrize(("season", "is_diffuse"), [([1, 3, 5, 2], True), ([0, 3, 5, 2], False)])
def test_a_season_that_is_always_zero_has_a_proper_start(season, is_diffuse):
    model = ssm.Model(models.Structural(season=4), {"y": models.Poisson()})
    problem = prepare(model, cases.series(y=np.array(season * 5, float)))
    assert bool(problem.traits.diffuse) == is_diffuse


def test_only_values_with_no_error_get_a_least_one():
    rows = np.arange(16.0)
    series = {"flat": 7 + 0 * rows, "line": 3 * rows, "growth": 1.1**rows, "cycle": rows % 4}
    series |= {"noisy": 7 + cases.gaussian_series(16), "step": 1.0 + (rows > 7) + (rows > 9)}
    model = ssm.Model(models.Structural(), {"y": models.Normal()}, sites="separate")
    least = model.with_defaults(panel(series)).own.parts[1]["y"].least_sd
    assert (least > 0).tolist() == [True] * 4 + [False] * 2


@pytest.mark.slow
def test_constant_series_are_fitted_and_a_blank_one_fails_by_name():
    series = {"seven": [7.0] * 30, "none": [np.nan] * 30, "zero": [0.0] * 30}
    model = ssm.Model(models.Structural(), {"y": models.Normal()}, sites="separate")
    with pytest.warns(ssm.ReliabilityWarning, match="1 of the 3 .*: none. There is no observation"):
        fit = ssm.fit(model, panel(series), **QUIET)
    table = fit.by_series()
    assert table["method"].tolist() == ["importance"] * 2 + [""] and not table["doubt"].any()
    assert table["failure"].astype(bool).to_dict() == {"seven": False, "zero": False, "none": True}
    ahead = ssm.forecast(fit, horizon=1, stream="y", origin="own", **QUIET).summary()
    np.testing.assert_allclose(ahead["mean"], [7, 0], atol=1e-3)
    # The least error, and a little that the data leave room for.
    np.testing.assert_allclose(ahead["sd"], [7e-3, 1e-3], rtol=0.1)


@pytest.mark.validate
@pytest.mark.filterwarnings("ignore::ssm_jax.ReliabilityWarning")
@pytest.mark.parametrize("name", PROCESSES)
def test_sales_of_car_parts_are_forecast_within_reason(name, float32):
    table = shared_table("data/panels/car_parts.csv.gz")
    wide = table.pivot(index="series", columns="t", values="y").dropna().iloc[19::79]
    past, later = wide.iloc[:, :-12], wide.iloc[:, -12:].to_numpy()
    model = ssm.Model(PROCESSES[name](), {"y": models.NegativeBinomial()}, sites="separate")
    data = ssm.Data(past.stack().rename("y").reset_index(), "t", site="series")
    fit = ssm.fit(model, data, keep="final", **QUIET)
    draws = ssm.forecast(fit, horizon=12, stream="y", origin="own", **QUIET).draws
    levels = np.arange(1, 10) / 10

    def loss(quantiles):
        miss = later[..., None] - np.moveaxis(quantiles, 0, -1)
        return 2 * np.maximum(levels * miss, (levels - 1) * miss).mean(-1).sum() / later.sum()

    ours = loss(np.nanquantile(draws, levels, axis=0))
    recent = loss(np.quantile(past.iloc[:, -24:], levels, axis=1)[..., None])
    worst = (np.nanmean(draws, axis=0).max(axis=1) / past.max(axis=1).clip(1)).max()
    print(f"| {name} | {ours:.3f} | {recent:.3f} | {worst:.2f} |")
    assert worst < 3 and ours < 1.15 * recent
