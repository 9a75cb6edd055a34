import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import ssm_jax as ssm
from ssm_jax import dist, models
from ssm_jax.core.problem import prepare
from tests.cases import series
from tests.models.helpers import assert_mean, moved, noise_free, ready, row

FIXED = {"sigma": 0.3, "rho": 0.6, "sigma_slope": 0.1, "damping": 0.8}


def state(abundance, level, slope):
    return jax.tree.map(np.float64, {"abundance": abundance, "level": level, "slope": slope})


@pytest.mark.slow
def test_the_likelihood_is_that_of_the_sum_of_its_parts():
    rain, t = np.array([1.0, 4, 2, 8, 5, 7, 3]), np.arange(7)
    log_y = np.array([3.1, 3.3, 2.6, 3.4, 3.9, 3.2, 3.3])
    process = models.Trend(
        **FIXED,
        season=3.5,
        seasonal=[0.2, -0.3],
        drivers=["rain"],
        effect_rain=0.1,
        initial=dist.LogNormal(3.0, 0.5),
    )
    model = ssm.Model(process, {"y": models.LogNormal(0.25)})
    data = series(y=np.exp(log_y), rain=rain)

    def estimate(key):
        return ssm.particle_filter(model, data, key=key).log_likelihood

    angle = 2 * np.pi * t / 3.5
    driven = 0.1 * np.cumsum(stats.zscore(rain, ddof=1) * (t > 0))
    mean = 3 + 0.2 * (np.cos(angle) - 1) - 0.3 * np.sin(angle) + driven
    lags = np.subtract.outer(t, t)
    sums, swings = lags > 0, np.tril(0.6 ** np.abs(lags))[:, 1:]
    starts = np.c_[0.6**t, 1 - 0.6**t]
    covariance = (
        sums @ (0.01 / 0.36 * 0.8 ** np.abs(lags)) @ sums.T
        + 0.09 * swings @ swings.T
        + 0.25 * starts @ starts.T
        + 0.25**2 * np.eye(7)
    )
    exact = stats.multivariate_normal(mean, covariance).logpdf(log_y) - log_y.sum()
    estimates = jax.jit(jax.vmap(estimate))(jax.random.split(jax.random.key(0), 200))
    assert_mean(np.exp(estimates - exact), 1.0)


@given(z=st.floats(1, 1e4), share=st.floats(0, 2), noise=st.floats(-5, 5))
def test_removals_scale_the_whole_future(z, share, noise):
    process, x = ready(models.Trend(**FIXED, removals="cull")), state(z, 70, 0.1)
    whole, cut = (moved(process, x, row(cull=c), np.full(2, noise)) for c in (0, share * z))
    for part in ("abundance", "level"):
        np.testing.assert_allclose(cut[part], max(1 - share, 0) * whole[part], 1e-6, 1e-9)


def test_a_season_of_monthly_dates_repeats_each_year():
    months = pd.date_range("2001-01-01", periods=49, freq="MS")
    data = ssm.Data({"month": months, "n": np.arange(1, 50)}, time="month")
    process = models.Trend(**FIXED, season=12, seasonal=[1.0, 0.5])
    problem, x = prepare(ssm.Model(process, {"n": models.Poisson()}), data), state(1, 1, 0)
    logs = []
    for t, dt in zip(problem.rows.t[1:], problem.rows.dt[1:], strict=True):
        x = noise_free(problem.model.process, x, row(t, dt))
        logs.append(np.log(x["abundance"]))
    angle = 2 * np.pi * np.arange(1, 49) / 12
    # A month begins up to 2.5 days from a twelfth of the year, and the slope is under 0.02 a day.
    np.testing.assert_allclose(logs, np.cos(angle) - 1 + 0.5 * np.sin(angle), atol=0.05)


@pytest.mark.parametrize(("season", "count"), [(2, 1), (2.5, 2), (4, 3), (7, 6), (52.18, 6)])
def test_a_season_has_no_more_terms_than_its_rows_can_show(season, count):
    assert ready(models.Trend(season=season)).seasonal.prior.shape() == (count,)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"season": 1}, "at least 2 rows"),
        ({"season": "12"}, "at least 2 rows"),
        ({"seasonal": [1.0]}, "needs a period"),
        ({"damping": 1.2}, "from 0 to 1"),
        ({"demographic": True}, "takes no 'demographic'"),
        ({"dampening": 0.5}, "mean 'damping'"),
    ],
)
def test_slips_are_refused(options, message):
    with pytest.raises(ssm.ModelError, match=message):
        models.Trend(**options)


def test_the_slopes_noise_follows_the_season():
    process = ready(models.Trend(**FIXED, season=4, seasonal=[1.0], seasonal_noise=0.5))
    x, first = state(9, 9, 0), process.cycle[0]
    found = [process.step(x, ssm.Row(first + t, 1.0, {}, {}))["slope"].scale for t in (0, 1, 2)]
    np.testing.assert_allclose(found, FIXED["sigma_slope"] * np.exp([0.5, 0.0, -0.5]))
