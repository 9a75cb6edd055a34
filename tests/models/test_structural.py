import jax
import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.statespace.structural import UnobservedComponents

import ssm_jax as ssm
from ssm_jax import dist, models
from tests.cases import series

ROWS = np.arange(40)
PRICE = 100 + np.random.default_rng(0).normal(size=40).cumsum()
Y = 30 + 0.2 * ROWS + np.resize([2, -1, 0, -1], 40) - 0.5 * PRICE
Y = np.where(np.isin(ROWS, [1, 17]), np.nan, Y + np.random.default_rng(1).normal(0, 0.5, 40))
DATA = series(y=Y, price=PRICE)


def seen(process):
    return ssm.Model(process, {"y": models.Normal(0.5)})


@pytest.mark.parametrize(
    ("ours", "theirs", "values"),
    [
        (
            {
                "slope": True,
                "sigma_slope": 0.1,
                "season": 4,
                "sigma_season": 0.2,
                "drivers": "price",
            },
            {"level": "lltrend", "seasonal": 4, "exog": PRICE, "mle_regression": False},
            [0.01, 0.04],
        ),
        pytest.param(
            {"season": 2, "sigma_season": 0, "drivers": "price", "effect_price": -0.4},
            {"level": "llevel", "seasonal": 2, "stochastic_seasonal": False, "exog": PRICE},
            [-0.4],
            marks=pytest.mark.slow,
        ),
        pytest.param(
            {"season": 7.5, "sigma_season": 0.2},
            {"level": "llevel", "freq_seasonal": [{"period": 7.5, "harmonics": 3}]},
            [0.04],
            marks=pytest.mark.slow,
        ),
        pytest.param(
            {"period": 9, "damping": 0.8, "sigma_cycle": 0.2, "initial": dist.Diffuse()},
            {"level": "llevel", "cycle": True, "stochastic_cycle": True, "damped_cycle": True},
            [0.04, 2 * np.pi / 9, 0.8],
            marks=pytest.mark.slow,
        ),
    ],
)
def test_the_likelihood_is_that_of_statsmodels(ours, theirs, values):
    model, rows = ssm.filters.rows_of(seen(models.Structural(sigma_level=0.3, **ours)), DATA)
    expected = UnobservedComponents(Y, use_exact_diffuse=True, **theirs)
    expected.ssm.initialize_diffuse()
    found = jax.jit(lambda rows: ssm.filters.kalman_log_likelihood(model, rows))(rows)
    assert found == pytest.approx(expected.loglike([0.25, 0.09, *values]), abs=1e-6)


@pytest.mark.validate
def test_a_full_set_of_fixed_harmonics_is_the_fixed_season():
    def forecasts(**season):
        process = models.Structural(season=4, sigma_level=0.3, sigma_season=0, **season)
        state = ssm.kalman_filter(seen(process), DATA).predicted_mean
        return jax.vmap(models.Structural.signal)(state)[6:]

    by_lags = forecasts()
    assert np.isfinite(by_lags).all()
    np.testing.assert_allclose(forecasts(harmonics=2), by_lags)


@pytest.mark.slow
def test_a_proper_start_is_simulated_through_the_link_that_the_observation_needs():
    start = {"level": 1.0, "slope": 0.1, "effect_price": 0.05}
    process = models.Structural(
        slope=True, drivers="price", sigma_level=0, sigma_slope=0, initial=start
    )
    counts = ssm.simulate(ssm.Model(process, {"n": models.Poisson()}), DATA, draws=500, key=0)
    rate = np.exp(1 + 0.1 * ROWS + 0.05 * (PRICE - PRICE[0]))
    assert np.abs((counts.observations["n"].mean(axis=0) - rate) / (rate / 500) ** 0.5).max() < 4


def test_the_default_priors_follow_the_units():
    model = ssm.Model(models.Structural(slope=True, season=4, cycle=True), {"y": models.Normal()})
    small, large = (model.with_defaults(series(y=k * Y)).process for k in (1, 1000))
    assert large.sigma_slope.prior.scale == pytest.approx(1000 * small.sigma_slope.prior.scale)
    names = "sigma_level sigma_slope sigma_season sigma_cycle period damping sigma_obs"
    assert list(model.with_defaults(DATA).space.names) == names.split()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"season": 1}, "at least 2 rows"),
        ({"season": 4, "harmonics": 3}, "at most 2 harmonics"),
        ({"cycle": 9}, "Did you mean period="),
        ({"sigma_slope": 0.1}, "goes with slope=True"),
        ({"sigma_level": -1}, "at least 0"),
        ({"period": 9, "damping": 1}, "under 1"),
        ({"link": "logs"}, "Did you mean 'log'"),
        ({"drivers": "law", "effect_lw": 1}, "Did you mean 'effect_law'"),
        ({"initial": {"slope": 0}}, "no part 'slope'"),
    ],
)
def test_a_slip_is_refused(options, message):
    with pytest.raises(ssm.ModelError, match=message):
        models.Structural(**options)


@pytest.mark.validate
def test_a_default_fit_serves_every_later_call(tmp_path):
    model = ssm.Model(models.Structural(season=4, drivers="price"), {"y": models.Normal()})
    frame = pd.DataFrame({"t": ROWS, "y": Y, "price": PRICE})
    fit = ssm.fit(model, ssm.Data(frame[:-1], "t"), progress=False, key=0)
    effect = fit.states["effect_price"][..., 0]
    assert abs(effect.mean() + 0.5) < 3 * effect.std() < 0.5
    future = {"horizon": 4, "inputs": {"price": 100.0}, "progress": False, "key": 1}
    actions = {"dearer": ssm.Action(inputs={"price": 110.0})}
    both = ssm.scenarios(fit, actions, **future)
    change = both["dearer"].summary()["mean"] - both["no action"].summary()["mean"]
    np.testing.assert_allclose(change, 10 * effect.mean(), atol=0.1)
    assert np.isfinite(ssm.partition(fit, **future).to_frame().select_dtypes("number")).all(
        axis=None
    )
    assert not ssm.checks.posterior_predictive(fit, new_states=True, draws=200, key=2).findings
    for kind in ("process", "one_step"):
        spread = ssm.checks.residuals(fit, kind, draws=20, key=3).spread()
        np.testing.assert_allclose(spread["sd"], 1, atol=4 / (2 * len(Y)) ** 0.5)
    fit.save(tmp_path / "fit.nc")
    later = ssm.load(tmp_path / "fit.nc", model).update(frame, progress=False, key=4)
    assert later.states["level"].shape[-1] == len(Y) and not later.doubts
