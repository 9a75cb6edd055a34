"""Drivers with gaps, removals in other units, and indices with their own scale."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ssm_jax as ssm
from ssm_jax import models
from ssm_jax.core.problem import prepare
from ssm_jax.models import gaps
from tests.cases import series
from tests.models.helpers import noise_free, ready, row, seen_density

RAIN = np.array([1.0, 2, 4, 5, 7, 6, 4, 3, 1, 2, 4, 6])


@given(st.sets(st.integers(1, 11), min_size=1, max_size=5))
def test_the_prior_of_the_gaps_is_an_autoregression_given_every_value(blank):
    hidden = np.isin(np.arange(12), list(blank))
    rain = np.where(hidden, np.nan, RAIN)
    prior = gaps.of(series(rain=rain), "rain", 0).values.prior
    mean, sd = np.nanmean(rain), np.nanstd(rain, ddof=1)
    products = (rain[1:] - mean) * (rain[:-1] - mean) / sd**2
    memory = max(np.nansum(products) / (np.isfinite(products).sum() + 2), 0)
    precision = np.linalg.inv(sd**2 * memory ** np.abs(np.subtract.outer(range(12), range(12))))
    covariance = np.linalg.inv(precision[hidden][:, hidden])
    centre = mean - covariance @ precision[hidden][:, ~hidden] @ (rain[~hidden] - mean)
    np.testing.assert_allclose(prior.loc, centre)
    np.testing.assert_allclose(prior.scale_tril @ prior.scale_tril.T, covariance, atol=1e-9)


def test_a_step_reads_the_estimate_in_a_gap_and_the_table_elsewhere():
    fixed = {"r": 0.0, "sigma": 0.1, "effect_rain": 1.0, "standardise": False}
    process = models.Exponential(drivers=["rain"], impute=True, **fixed)
    data = series(n=[9] * 6, rain=[1, np.nan, 3, np.nan, 5, 2])
    problem = prepare(ssm.Model(process, {"n": models.Poisson()}), data)
    process = problem.model.with_params({"rain_gaps": [0.25, 0.5]}).process
    read = [
        np.log(noise_free(process, np.float64(1), row(t, rain=value)))
        for t, value in zip(problem.rows.t, problem.rows["rain"], strict=True)
    ]
    np.testing.assert_allclose(read, [1, 0.25, 3, 0.5, 5, 2])
    with pytest.warns(ssm.DataWarning, match="blank at time 7, after"):
        prepare(problem.model, series(n=[9] * 7, rain=[*data["rain"], np.nan]))


def test_gaps_that_cannot_be_estimated_are_refused():
    with pytest.raises(ssm.DataError, match="too many for its 2 values"):
        gaps.of(series(rain=[1, np.nan, 3]), "rain", 0)
    table = {"t": [1, 2, 3, 4] * 2, "site": [*"aaaabbbb"], "rain": [1, np.nan, 3, 4, 1, 2, 3, 4]}
    with pytest.raises(ssm.DataError, match="differs between sites"):
        gaps.of(ssm.Data(table, time="t", site="site"), "rain", 0)


def test_a_removal_counts_by_its_weight():
    process = ready(models.Exponential(r=0.0, sigma=0.1, removals="cull", removal_weight=0.25))
    assert noise_free(process, np.float64(30), row(cull=40)) == pytest.approx(20)


def test_an_index_sees_its_share():
    density = seen_density(models.Poisson(catchability=0.1), np.float64(20), row(), np.float64(1))
    assert density == pytest.approx(np.log(2) - 2)
