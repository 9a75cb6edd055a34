"""The standard error from one run, against the spread of replicates and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ssm_jax as ssm
from ssm_jax import dist
from ssm_jax.filters import Bootstrap, ParticleFilter, rows_of
from ssm_jax.numerics import reductions
from tests.cases import AR1, Census, Noisy, ar1_path, gaussian_series, series
from tests.filters.models import GAUSSIAN, POISSON, Y, assert_mean, written
from tests.scale.programs import as_on_a_gpu

pytestmark = pytest.mark.usefixtures("optimised")


def counts(rows):
    y = np.random.default_rng(1).poisson(np.exp(ar1_path(rows))).astype(float)
    y[3::11] = np.nan
    return y


def assert_agrees_with_replicates(model, data, count=800, **options):
    def run(key):
        found = ssm.particle_filter(model, data, store="likelihood", key=key, **options)
        return found.log_likelihood, found.log_likelihood_se

    estimates, errors = np.asarray(jax.lax.map(run, np.arange(count)))
    assert np.isnan(errors).mean() < 0.02
    assert_mean(((estimates - estimates.mean()) ** 2 - np.nanmean(errors**2)), 0)
    # One run is enough to tell.
    assert np.nanstd(errors) < 0.35 * estimates.std()


def test_it_agrees_with_replicates_long_after_the_first_particles_have_one_heir():
    # So few particles would collapse at the largest counts.
    data = series(y=np.minimum(counts(300), 12))
    assert_agrees_with_replicates(POISSON, data, count=500, num_particles=200)


@pytest.mark.validate
@pytest.mark.parametrize(
    "options",
    [
        {"resampler": "multinomial", "ess_threshold": 1},
        {"resampler": "residual"},
        {"ess_threshold": 1},
        {"proposal": "auto"},
        {"look_ahead": "auto"},
        {"proposal": "twisted"},
        {"proposal": "twisted", "ess_threshold": 1},
    ],
    ids=str,
)
def test_it_agrees_with_replicates_for_each_filter(options):
    assert_agrees_with_replicates(POISSON, series(y=counts(40)), num_particles=300, **options)


@pytest.mark.validate
def test_a_state_with_a_long_memory():
    model = ssm.Model(AR1(a=0.0, c=1.0, sigma=0.03), {"y": Noisy()})
    steps, errors = np.random.default_rng(0).normal(size=(2, 200))
    assert_agrees_with_replicates(model, series(y=1 + 0.03 * steps.cumsum() + 0.6 * errors))


class Coupled(AR1):
    def step(self, x, u):
        return dist.Normal(0.3 + 0.5 * x + 0.2 * u.all_sites(x).mean(), 0.5)


def sites(*lengths):
    frames = [
        pd.DataFrame({"site": f"s{n}", "t": range(rows), "y": counts(40)[n : n + rows]})
        for n, rows in enumerate(lengths)
    ]
    return ssm.Data(pd.concat(frames), "t", site="site")


@pytest.mark.validate
@pytest.mark.parametrize(
    ("process", "lengths"), [(AR1(), (30, 5, 17)), (Coupled(), (10, 10))], ids=["apart", "linked"]
)
def test_sites(process, lengths):
    model = ssm.Model(process, {"y": Census()})
    assert_agrees_with_replicates(model, sites(*lengths), num_particles=400)


def test_one_row_has_the_variance_of_importance_sampling(float32):
    # For x ~ N(0, 1) and y = 0 ~ N(x, 1), the weights' relative variance is 2 / sqrt(3) - 1.
    model = written(lambda x, u: x, lambda x, u: dist.Normal(x, 1.0), lambda u: dist.Normal())
    model, rows = rows_of(model, series(y=[0.0]))
    loop = ParticleFilter(Bootstrap(model), 1001, standard_error=True)
    errors = jax.jit(jax.vmap(lambda key: loop.run(key, rows)[0].log_likelihood_se))(np.arange(300))
    assert_mean(1001 * errors**2, 2 / np.sqrt(3) - 1)


@pytest.mark.validate
def test_an_exact_filter_has_no_error():
    found = ssm.particle_filter(GAUSSIAN, series(y=Y), num_particles=10, proposal="twisted", key=0)
    assert 0 <= found.log_likelihood_se < 1e-6


@pytest.mark.slow
def test_a_series_in_pieces_has_the_same_error_and_the_filter_is_unchanged():
    model, rows = rows_of(GAUSSIAN, series(y=gaussian_series(30)))
    loop = ParticleFilter(Bootstrap(model), 50, standard_error=True)
    early, late = (jax.tree.map(lambda x, at=at: x[at], rows) for at in np.s_[:10, 10:])

    @jax.jit
    def run():
        plain = ParticleFilter(Bootstrap(model), 50).run(0, rows)[0]
        return loop.run(0, rows)[0], loop.run(0, late, state=loop.run(0, early)[0])[0], plain

    whole, pieces, plain = run()
    assert float(pieces.log_likelihood_se) == pytest.approx(float(whole.log_likelihood_se))
    assert float(plain.log_likelihood) == pytest.approx(float(whole.log_likelihood))
    assert np.isnan(plain.log_likelihood_se)


def unsorted(key, weights, count):
    return jax.random.categorical(key, jnp.log(weights), shape=(count,))


@pytest.mark.filterwarnings("ignore::ssm_jax.ReliabilityWarning")
def test_it_is_nan_after_a_collapse_or_an_impossible_row():
    def error(outlier):
        return ssm.particle_filter(GAUSSIAN, series(y=[1, outlier, 1, 1]), key=0).log_likelihood_se

    assert error(2.0) > 0
    assert np.isnan([error(1e3), error(1e200)]).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ssm_jax.ReliabilityWarning")
@pytest.mark.parametrize(
    ("model", "data", "options"),
    [
        (GAUSSIAN, series(y=Y), {"resampler": unsorted, "num_particles": 100}),
        (GAUSSIAN, series(y=Y), {"standard_error": False}),
        (GAUSSIAN, series(y=Y), {"num_particles": 1}),
        (ssm.Model(Coupled(), {"y": Census()}), sites(5, 5), {"blocks": 1}),
    ],
    ids=["unsorted", "off", "one particle", "blocks"],
)
def test_it_is_nan_where_there_is_no_estimate(model, data, options):
    found = ssm.particle_filter(model, data, key=0, **options)
    assert np.isfinite(found.log_likelihood)
    assert np.isnan(found.log_likelihood_se)


@settings(max_examples=4)
@given(st.lists(st.integers(0, 9), min_size=1, max_size=40))
def test_counts_and_sums_at_a_few_places(values):
    values, ends = np.sort(values).astype(np.int32), np.arange(len(values) + 1, dtype=np.int32)

    def check():
        counted = jax.jit(lambda x: reductions.count_under(x, jnp.arange(11)))(values)
        np.testing.assert_array_equal(counted, np.searchsorted(values, np.arange(11)))
        summed = jax.jit(lambda x: reductions.sum_before(x, jnp.asarray(ends)))(values + 0.5)
        np.testing.assert_allclose(summed, np.r_[0, np.cumsum(values + 0.5)])

    check()
    with as_on_a_gpu():
        check()
