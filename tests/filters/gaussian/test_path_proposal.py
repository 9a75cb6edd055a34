"""The normal approximation of the path, its mode and Laplace's approximation, by dense algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ssm_jax as ssm
from ssm_jax import dist
from ssm_jax.filters.gaussian import path_mode, path_proposal
from ssm_jax.filters.gaussian.laplace_likelihood import guess_at, mode_near
from ssm_jax.filters.gaussian.tail_inflation import widened
from ssm_jax.filters.particle_filter import rows_of
from tests import oracles
from tests.cases import AR1, Census, series
from tests.filters import shapes
from tests.filters.models import COUNTS, POISSON, assert_mean, lagged_by_statsmodels, written


def walks(model, rows, proposal, count):
    keys = jax.random.split(jax.random.key(0), count)
    return jax.vmap(lambda key: path_proposal.draw_path(model, rows, proposal, key))(keys)


def flat_reference(model, rows, level):
    return path_proposal.reference_at(model, jnp.full(len(rows.t), level))


def test_a_linear_gaussian_proposal_is_the_smoother_from_any_reference():
    model, data, exact = shapes.lags_and_streams()
    (model, rows), smoothed, count = rows_of(model, data), lagged_by_statsmodels(), 4000

    @jax.jit
    def run():
        poor = path_proposal.reference_at(model, {"now": jnp.arange(8.0), "past": -jnp.ones(8)})
        return walks(model, rows, path_proposal.proposal_at(model, rows, poor), count)

    drawn = jax.device_get(run())
    np.testing.assert_allclose(drawn.log_weight, exact, rtol=1e-10)
    residuals = drawn.path["now"] - smoothed.smoothed_state[0]
    assert_mean(residuals, 0.0)
    assert_mean(residuals**2, smoothed.smoothed_state_cov[0, 0])
    np.testing.assert_array_equal(drawn.path["past"][:, 1:], drawn.path["now"][:, :-1])


@pytest.mark.slow
def test_weighted_paths_have_quadratures_likelihood_and_smoothed_means():
    model, rows = rows_of(POISSON, series(y=COUNTS))

    @jax.jit
    def run():
        proposal = path_proposal.refine(model, rows, flat_reference(model, rows, 1.0), 2)[0]
        return walks(model, rows, proposal, 20_000)

    drawn, (exact, means, _) = jax.device_get(run()), oracles.poisson(COUNTS)
    ratios = np.exp(drawn.log_weight - exact)
    assert_mean(ratios, 1.0)
    assert_mean(ratios[:, None] * (drawn.path - means), 0.0)
    assert stats.sem(ratios) < 0.01


@pytest.mark.validate
@pytest.mark.parametrize("start", [-20.0, 0.0, 20.0])
def test_the_mode_search_reaches_the_mode_from_afar(start, precision):
    y = np.array([0, 3, 20_000, np.nan, 0, 12.0])
    model, rows = rows_of(ssm.Model(AR1(), {"y": Census()}), series(y=y))
    mode = jax.jit(path_mode.find_mode)(model, rows, flat_reference(model, rows, start))
    exact, states = oracles.laplace_poisson(y)
    # The search stops at a gain of 0.01, and its last step gains far less than the one before.
    np.testing.assert_allclose(mode.reference.states[:, 0], states, atol=0.01)
    assert abs(mode.log_likelihood - exact) < 0.05


@pytest.mark.validate
def test_upward_curvature_at_an_outlier_leaves_the_noise_no_wider_than_its_prior():
    model, rows = rows_of(*shapes.student_t_with_an_outlier()[:2])
    proposal = jax.jit(path_proposal.proposal_at)(model, rows, flat_reference(model, rows, 0.5))
    scales = np.ravel(proposal.later.noise_law.scale)
    assert np.all((scales > 0) & (scales <= 1)) and np.all(proposal.later.precision >= 0)


@pytest.mark.validate
@pytest.mark.parametrize(
    ("case", "start"),
    [
        (shapes.student_t_with_an_outlier, np.ones(7)),
        (shapes.removals_with_a_floor, np.array([24, 21, 15, 2, 2.5, 2.0])),
    ],
)
def test_widening_a_proposal_keeps_its_weights_unbiased_and_lowers_their_variance(case, start):
    model, data, exact = case()
    model, rows = rows_of(model, data)

    @jax.jit
    def run():
        mode = path_mode.find_mode(model, rows, path_proposal.reference_at(model, start))
        proposals = mode.proposal, widened(model, rows, mode.proposal, mode.reference)
        return [walks(model, rows, proposal, 200_000).log_weight for proposal in proposals]

    narrow, wide = np.exp(np.array(run()) - exact)
    assert_mean(wide, 1.0)
    # A long tail shows as a typical shortfall in the mean of a batch.
    shortfalls = [1 - np.median(each.reshape(200, -1).mean(axis=1)) for each in (narrow, wide)]
    assert shortfalls[1] < shortfalls[0]


def test_laplace_takes_the_full_hessian_of_a_curved_step():
    y = np.array([0.9, -0.5, np.nan, 1.8, 0.1, 1.0])
    model, rows = rows_of(written(lambda x, u: dist.Normal(jnp.sin(2 * x), 0.5)), series(y=y))

    def log_density(x):
        steps = stats.norm.logpdf(x[1:], np.sin(2 * x[:-1]), 0.5).sum()
        return stats.norm.logpdf(x[0], 1, 0.8) + steps + np.nansum(stats.norm.logpdf(y, x, 0.6))

    exact, states = oracles.laplace(log_density, np.nan_to_num(y))

    @jax.jit
    def run():
        start = path_proposal.reference_at(model, states + 0.05)
        return mode_near(model, rows, guess_at(start))[0]

    peak = run()
    np.testing.assert_allclose(peak.reference.states[:, 0], states, atol=1e-5)
    assert abs(peak.terms.sum() - exact) < 1e-4


@pytest.mark.validate
@pytest.mark.parametrize(
    "case",
    [
        shapes.lags_and_streams,
        shapes.positive_state,
        shapes.vector_state,
        shapes.exact_with_gaps,
        shapes.no_process_error,
        shapes.one_row,
    ],
)
def test_laplace_is_exact_for_a_linear_gaussian_model(case):
    model, data, exact = case()
    model, rows = rows_of(model, data)
    peak = jax.jit(
        lambda key: mode_near(model, rows, guess_at(path_mode.bootstrap_start(model, rows, key)))
    )
    np.testing.assert_allclose(peak(jax.random.key(0))[0].terms.sum(), exact, rtol=1e-9)


@pytest.mark.validate
def test_laplace_gives_no_answer_at_a_saddle():
    model = written(
        lambda x, u: dist.Normal(x, 0.5),
        lambda x, u: dist.Normal(x**2, 0.3),
        lambda u: dist.Normal(0.0, 1.0),
    )
    model, rows = rows_of(model, series(y=[4, 4, 4]))
    assert np.isneginf(
        jax.jit(mode_near)(model, rows, guess_at(flat_reference(model, rows, 0.0)))[0].terms
    ).all()


class Kinked(ssm.Observation):
    def observe(self, x, u):
        return dist.Laplace(x, 0.01)


@pytest.mark.slow
def test_the_mode_search_reaches_a_kink_that_is_hundreds_of_its_scales_away():
    data = series(y=[np.nan, 2.5, np.nan, np.nan])
    model, rows = rows_of(ssm.Model(AR1(), {"y": Kinked()}), data)
    mode = jax.jit(path_mode.find_mode)(model, rows, flat_reference(model, rows, -5.0))
    # The error's slope of 100 outpulls the process, so the mode is the datum.
    assert mode.reference.states[1, 0] == pytest.approx(2.5, abs=0.03)
    # The proposal is as wide as the error. The sd of 100,000 draws has an error of 0.2%.
    sd = jax.jit(walks, static_argnums=3)(model, rows, mode.proposal, 100_000).path[:, 1].std()
    assert sd == pytest.approx(0.01, rel=0.01)
