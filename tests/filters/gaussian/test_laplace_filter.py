"""The forward pass that the default engine tempers on, against joint normals and root-finding."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import ssm_jax as ssm
from ssm_jax.core.problem import padded_rows
from ssm_jax.core.traits import traits
from ssm_jax.filters.gaussian import laplace_filter
from ssm_jax.filters.particle_filter import rows_of
from ssm_jax.samplers.importance.budget import Budget
from tests.cases import series
from tests.filters import models, shapes

STEPS = Budget(1, 1, 1, 1).newton_steps


def filtered(model, rows, start=0.0, length=None):
    """`start` may be a vector of starts, which gives each result a first axis."""
    size = sum(leaf.size for leaf in jax.tree.leaves(traits(model).state))

    def one(start):
        return laplace_filter.run(model, rows, jnp.full(size, start), STEPS, length)

    return jax.device_get(jax.jit(jax.vmap(one) if np.ndim(start) else one)(start))


def lags_gaps_and_an_exact_stream():
    table = models.lagged_table()
    seen = np.array([0.7, np.nan, 0.2, -0.4, np.nan, np.nan, 0.9, np.nan])
    streams = {"level": ssm.Exact("now"), "c": models.Surveyed()}
    # The levels solve a banded system, whose right side is the drivers and the errors.
    carry = np.linalg.inv(np.eye(8) - 0.9 * np.eye(8, k=-1) + 0.4 * np.eye(8, k=-2))
    mean = carry @ (np.r_[1.0, 0.2 * table["rain"][1:]] - 0.4 * 0.5 * (np.arange(8) == 1))
    y, loading = np.r_[seen, table["c"]], np.r_[np.eye(8), 2 * np.eye(8)]
    effects = (loading @ carry * np.r_[0.8, np.full(7, 0.5)])[kept := ~np.isnan(y)]
    errors = np.diag(np.r_[np.zeros(8), table["se"]][kept] ** 2)
    law = stats.multivariate_normal((loading @ mean)[kept], effects @ effects.T + errors)
    return ssm.Model(models.Lagged(), streams), series(level=seen, **table), law.logpdf(y[kept])


@pytest.mark.parametrize(
    "case",
    [
        lags_gaps_and_an_exact_stream,
        pytest.param(shapes.positive_state, marks=pytest.mark.slow),
        pytest.param(shapes.vector_state, marks=pytest.mark.slow),
        pytest.param(shapes.no_process_error, marks=pytest.mark.slow),
        pytest.param(shapes.exact_with_gaps, marks=pytest.mark.slow),
        pytest.param(shapes.one_row, marks=pytest.mark.slow),
    ],
)
def test_a_linear_gaussian_likelihood_is_exact_from_any_start(case):
    model, data, exact = case()
    model, rows = rows_of(model, data)
    found = filtered(model, rows, np.array([0.0, 2.5]), len(data))
    np.testing.assert_allclose(found.log_likelihood, exact, rtol=1e-9)


@pytest.mark.parametrize("is_padded", [False, True])
def test_the_filtered_states_are_statsmodels(is_padded):
    model, rows = rows_of(*shapes.lags_and_streams()[:2])
    given = (padded_rows(rows, model, 11), 0.0, 8) if is_padded else (rows,)
    found, exact = filtered(model, *given), models.lagged_by_statsmodels()
    assert found.log_likelihood == pytest.approx(exact.llf_obs.sum(), rel=1e-9)
    np.testing.assert_allclose(found.states[:8], exact.filtered_state.T, atol=1e-9)
    np.testing.assert_allclose(found.variances[:8], exact.filtered_state_cov.diagonal(), atol=1e-9)


def test_the_steps_of_a_first_try_reach_the_mode_of_a_count_far_from_its_prediction(precision):
    y = np.array([20_000, 0, 3, np.nan, 900, 1, 0, 12.0])
    found = filtered(*rows_of(models.POISSON, series(y=y)), length=len(y))
    mean, variance, total = 1.0, 0.8**2, 0.0
    for row, count in enumerate(y):
        if not np.isnan(count):
            prior = stats.norm(mean, variance**0.5)
            mean = optimize.brentq(
                lambda x, k, m, v: k - np.exp(x) - (x - m) / v, -30, 30, (count, mean, variance)
            )
            variance = 1 / (1 / variance + np.exp(mean))
            total += prior.logpdf(mean) + stats.poisson.logpmf(count, np.exp(mean))
            total += np.log(2 * np.pi * variance) / 2
        # An error of a twentieth in a proposal's place or width costs under 1% of its weights.
        assert abs(found.states[row, 0] - mean) < 0.05 * variance**0.5, row
        assert found.variances[row, 0] == pytest.approx(variance, rel=0.1), row
        mean, variance = 0.3 + 0.7 * mean, 0.49 * variance + 0.25
    assert found.log_likelihood == pytest.approx(total, abs=0.1)
