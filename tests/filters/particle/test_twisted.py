"""`particle_filter(proposal="twisted")`, against joint normals and quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ssm_jax as ssm
from ssm_jax import dist, models
from ssm_jax.filters import ParticleFilter, Twisted, rows_of
from tests import oracles
from tests.cases import AR1, Census, Noisy, ar1_path, series
from tests.filters import shapes
from tests.filters.models import COUNTS, POISSON, Simulated, assert_mean, replicated, written


def long_runs(*cases):
    return [pytest.param(case, marks=pytest.mark.validate) for case in cases]


@pytest.mark.parametrize(
    "case",
    long_runs(
        shapes.lags_and_streams,
        shapes.positive_state,
        shapes.vector_state,
        shapes.exact_with_gaps,
        shapes.no_process_error,
        shapes.one_row,
    ),
)
def test_every_run_is_exact_for_a_linear_gaussian_model(case, precision):
    model, data, exact = case()
    found = replicated(model, data, 3, 20, proposal="twisted").log_likelihood
    assert found.dtype == precision
    np.testing.assert_allclose(found, exact, rtol=1e-9 if precision == "float64" else 1e-5)


@pytest.mark.parametrize(
    "case",
    [
        shapes.counts,
        *long_runs(
            shapes.all_zeros,
            shapes.proportion,
            shapes.truncated_state,
            shapes.removals_with_a_floor,
            shapes.student_t_with_an_outlier,
            shapes.double_exponential_errors,
            shapes.sites_of_unequal_length,
        ),
    ],
)
def test_the_likelihood_is_unbiased_with_few_particles(case):
    model, data, exact = case()
    ratios = np.exp(replicated(model, data, 7, 20_000, proposal="twisted").log_likelihood - exact)
    assert_mean(ratios, 1.0)
    assert stats.sem(ratios) < 0.02


@pytest.mark.validate
def test_resampling_at_every_row_in_float32_keeps_the_likelihood_and_filtered_means(float32):
    runs = replicated(POISSON, series(y=COUNTS), 6, 20_000, proposal="twisted", ess_threshold=1)
    assert runs.resampled[:, 1:].all()
    for row in (1, 4, 7):
        exact, means, _ = oracles.poisson(COUNTS[: row + 1])
        ratios = np.exp(runs.log_likelihood_increments[:, : row + 1].sum(axis=1) - exact)
        assert_mean(ratios, 1.0)
        assert_mean(ratios * runs.mean[:, row], means[-1])


@pytest.mark.validate
def test_it_is_far_steadier_than_the_guided_filter_on_a_long_series():
    y = np.random.default_rng(1).poisson(np.exp(ar1_path(100) + 1)).astype(float)
    model, data = ssm.Model(AR1(a=0.6), {"y": Census()}), series(y=y)
    twisted, guided = (
        replicated(model, data, 100, 200, proposal=proposal).log_likelihood
        for proposal in ("twisted", "auto")
    )
    assert_mean(np.exp(twisted - oracles.poisson(y, a=0.6)[0]), 1.0)
    assert twisted.var() < guided.var() / 3


@pytest.mark.validate
def test_its_gradient_is_the_score():
    def log_likelihood(a, key):
        model, options = ssm.Model(AR1(a=a), {"y": Census()}), {"proposal": "twisted", "key": key}
        return ssm.particle_filter(model, series(y=COUNTS), **options).log_likelihood

    scores = jax.vmap(jax.grad(log_likelihood), (None, 0))(0.3, np.arange(100))
    ahead, behind = (oracles.poisson(COUNTS, a=a)[0] for a in (0.3001, 0.2999))
    assert_mean(scores, (ahead - behind) / 2e-4)


@pytest.mark.validate
def test_an_exact_likelihood_brings_no_warning_however_low_the_filtered_ess():
    y = np.array([np.nan, np.nan, 30.0])
    model = ssm.Model(AR1(sigma=0.1), {"y": Noisy(0.01)})
    found = ssm.particle_filter(model, series(y=y), num_particles=100, proposal="twisted", key=0)
    assert found.ess.min() < 1.5
    exact = oracles.gaussian(y, sigma=0.1, tau=0.01)[0]
    np.testing.assert_allclose(found.log_likelihood, exact)


@pytest.mark.validate
def test_weights_that_collapse_are_warned_of():
    # Rounding has no slope, so the proposal takes no notice of these precise data.
    model = written(
        lambda x, u: dist.Normal(x, 0.5), lambda x, u: dist.Normal(jnp.floor(2000 * x) / 2000, 1e-4)
    )
    with pytest.warns(ssm.ReliabilityWarning, match="nearly all the weight .* far from normal"):
        ssm.particle_filter(model, series(y=[1, 1.2, 0.9, np.nan]), proposal="twisted", key=0)


@pytest.mark.validate
def test_an_impossible_value_is_named():
    model = written(lambda x, u: dist.Normal(x, 0.1), lambda x, u: dist.Binomial(5, 0.5 + 0 * x))
    with pytest.warns(ssm.ReliabilityWarning, match="impossible .* 'y' is 9"):
        found = ssm.particle_filter(model, series(y=[1, 9, 2]), proposal="twisted", key=0)
    assert found.log_likelihood == -np.inf


def test_what_it_cannot_serve_is_refused():
    sir = ssm.Model(models.SIR(1.5, 0.5, population=763), {"y": models.Poisson(of="I")})
    for model in (sir, ssm.Model(Simulated(), {"y": Noisy()})):
        with pytest.raises(ssm.ModelError, match=r"not a smooth.*Leave proposal out"):
            ssm.particle_filter(model, series(y=[1, 3]), proposal="twisted", key=0)
    with pytest.raises(ValueError, match="its own look-ahead"):
        ssm.particle_filter(POISSON, series(y=[1, 3]), proposal="twisted", look_ahead="auto", key=0)


@pytest.mark.validate
def test_the_public_piece_is_unbiased_with_the_key_of_its_search_and_in_noise_form():
    def estimates(key):
        moves, rows = Twisted.for_rows(*rows_of(POISSON, series(y=COUNTS)), key)
        noise = jax.random.normal(jax.random.key(key), (moves.noise_size, 4))
        first = moves.move_by(noise, None, jax.tree.map(lambda x: x[0], rows))[1]
        return ParticleFilter(moves, 8).run(key, rows)[0].log_likelihood, first

    whole, first = jax.jit(jax.vmap(estimates))(np.arange(1000))
    assert_mean(np.exp(whole - oracles.poisson(COUNTS)[0]), 1)
    assert_mean(np.exp(first - oracles.poisson(COUNTS[:1])[0]).mean(axis=1), 1)
