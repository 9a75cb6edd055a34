"""Sobol points, the Hilbert order and the filter that they make."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

import ssm_jax as ssm
from ssm_jax import dist
from ssm_jax.filters import Bootstrap, FeynmanKac, rows_of, sqmc
from ssm_jax.filters.particle.ordering import hilbert_index, in_order
from ssm_jax.numerics import random, sobol, sorting
from tests import oracles
from tests.cases import AR1, Noisy, series
from tests.filters import models
from tests.filters.models import COUNTS, GAUSSIAN, POISSON, Y, assert_mean, replicated
from tests.scale import programs


def test_the_normal_quantiles_of_words(precision):
    words = np.array([0, 1, 12345, 2**31 - 1, 2**31, 3 * 2**30, 2**32 - 1], np.uint32)
    tolerance = 1e-6 if precision == "float32" else 1e-12
    expected = special.ndtri((words + 0.5) / 2**32)
    found = jax.jit(random.normal_quantile)(words)
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)


def test_scrambled_points_are_a_net_and_each_is_uniform():
    keys = jax.random.split(jax.random.key(0), 2000)
    points = special.ndtr(jax.jit(jax.vmap(lambda key: sobol.normal(key, 3, 70)))(keys))
    assert_mean(points[..., ::23] ** 3, 1 / 4)
    assert_mean(points[:, 0, ::23] * points[:, 2, ::23], 1 / 4)
    # Each box of area 1/64 holds one of the first 64 points.
    for own, across in itertools.product(points[:5, :, :64], 2 ** np.arange(7)):
        assert (np.histogram2d(*own[:2], (across, 64 // across), [(0, 1)] * 2)[0] == 1).all()
        assert (np.histogram(own[2], 64, (0, 1))[0] == 1).all()
    # A mere shift of the digits would give all the points one place within their boxes.
    assert_mean(np.prod(points[:, 0, :2] * 64 % 1 - 0.5, axis=1), 0)


@pytest.mark.parametrize(("axes", "bits"), [(1, 4), (2, 5), (3, 3), (5, 2), (11, 1)])
def test_the_curve_visits_each_cell_once_by_steps_to_a_neighbour(axes, bits):
    cells = np.indices((2**bits,) * axes, np.int32).reshape(axes, -1)
    index = hilbert_index(cells.copy(), bits)
    np.testing.assert_array_equal(np.sort(index), np.arange(cells.shape[1]))
    assert (abs(np.diff(cells[:, np.argsort(index)])).sum(axis=0) == 1).all()


@settings(max_examples=3)
@given(st.integers(1, 2000), st.integers(1, 22))
def test_both_sorts_are_stable(count, bits):
    keys = np.random.default_rng(count).integers(2**bits, size=(2, count), dtype=np.int32)
    for sort in (sorting.argsort, sorting._by_comparison, sorting._by_radix):
        found = jax.jit(jax.vmap(lambda own, sort=sort: sort(own, bits)))(keys)
        np.testing.assert_array_equal(found, np.argsort(keys, kind="stable"))


def test_a_skewed_state_is_sorted_whatever_else_is_among_the_particles(float32):
    x = np.exp(2 * np.random.default_rng(0).normal(size=300)).astype(np.float32)
    x[:3] = np.nan, np.inf, 1e3
    order = np.asarray(jax.jit(in_order)(x))
    np.testing.assert_array_equal(np.sort(order), np.arange(300))
    assert np.diff(x[order[order > 1]]).min() > -1e-4


def test_every_number_of_a_large_state_has_a_say():
    moving = np.random.default_rng(0).normal(size=200)
    order = jax.jit(in_order)({"a": np.ones((200, 30), int), "z": moving})
    assert abs(np.diff(moving[order])).mean() < 0.5 * abs(np.diff(moving)).mean()


class Walk(FeynmanKac):
    """A random walk that is weighted by `exp(row * x)`."""

    noise_size = 1

    def move_by(self, noise, previous, row):
        x = noise[0] + (0 if previous is None else previous)
        return x, row * x

    def initial(self, key, num_particles, row):
        raise AssertionError

    def move(self, key, particles, row):
        raise AssertionError


def test_the_error_of_ones_own_model_falls_fast_even_over_rows_without_weights():
    rows = jnp.array([0, 0, 0, 0.25])

    def errors(count):
        run = jax.vmap(lambda key: sqmc(Walk(), count).run(key, rows)[0].log_likelihood)
        return np.expm1(jax.jit(run)(np.arange(200)) - 4 * 0.25**2 / 2)

    few, many = errors(30), errors(480)
    assert_mean(few, 0)
    assert_mean(many, 0)
    # Monte Carlo would gain 16 times. Each variance has an error of about 10%.
    assert few.var() > 3 * 16 * many.var()


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"proposal": "auto", "look_ahead": "auto"}, marks=pytest.mark.validate),
        pytest.param({"proposal": "twisted"}, marks=pytest.mark.validate),
    ],
    ids=["bootstrap", "guided", "twisted"],
)
def test_it_is_unbiased_for_counts(options):
    found = replicated(POISSON, series(y=COUNTS), 20, 1000, qmc=True, **options)
    log_likelihood, mean, _ = oracles.poisson(COUNTS)
    ratio = np.exp(found.log_likelihood - log_likelihood)
    assert_mean(ratio, 1)
    assert_mean(ratio * (found.mean[:, -1] - mean[-1]), 0)
    assert found.resampled[:, 1:].all()
    assert np.isnan(found.log_likelihood_se).all()


@pytest.mark.validate
def test_a_state_of_several_parts_with_several_streams(float32, optimised):
    # These data lie far out in the tails, which few particles would not fill evenly.
    exact = models.lagged_by_statsmodels().llf_obs.sum()
    quasi, plain = (
        replicated(models.LAGGED, models.LAGGED_DATA, 2**14, 100, qmc=qmc).log_likelihood
        for qmc in (True, False)
    )
    assert_mean(np.exp(quasi - exact), 1)
    assert quasi.var() < plain.var() / 4


@pytest.mark.validate
def test_sites_of_unequal_lengths_and_the_score():
    frame = pd.DataFrame({"t": [*range(8), 2, 3, 4], "site": [*"aaaaaaaabbb"], "y": [*Y, *Y[:3]]})

    def log_likelihood(c, key):
        model, data = ssm.Model(AR1(c=c), {"y": Noisy()}), ssm.Data(frame, "t", site="site")
        return ssm.particle_filter(model, data, num_particles=300, qmc=True, key=key).log_likelihood

    def exact(c):
        return oracles.gaussian(Y, c=c)[0] + oracles.gaussian(Y[:3], c=c)[0]

    run = jax.jit(jax.vmap(jax.value_and_grad(log_likelihood), (None, 0)))
    value, slope = run(0.7, np.arange(300))
    assert_mean(ratio := np.exp(value - exact(0.7)), 1)
    assert_mean(ratio * slope, (exact(0.7001) - exact(0.6999)) / 0.0002)


@pytest.mark.slow
def test_it_is_fit_for_a_gpu_and_gives_the_same_filter_there():
    model, rows = rows_of(models.LAGGED, models.LAGGED_DATA)
    run = jax.jit(lambda key: sqmc(Bootstrap(model), 300).run(key, rows)[0].log_likelihood)
    with programs.as_on_a_gpu():
        assert all("float64" in each for each in programs.faults(run.trace(0).jaxpr, (300,)))
        there = float(run(0))
    assert there == pytest.approx(float(run(0)), abs=1e-9)


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        (ssm.Model(models.Simulated(), {"y": Noisy()}), {}, "no function of normal noise"),
        (GAUSSIAN, {"proposal": "rao_blackwell"}, 'other than "auto"'),
        (GAUSSIAN, {"proposal": lambda model, x, u: dist.Normal(x)}, 'other than "auto"'),
        (GAUSSIAN, {"jitter": 0.1}, "cannot be jittered"),
    ],
)
def test_what_it_cannot_serve_is_refused(model, options, words):
    with pytest.raises(ssm.ModelError, match=words):
        ssm.particle_filter(model, series(y=Y), qmc=True, key=0, **options)


def test_moves_without_a_noise_form_are_refused():
    with pytest.raises(NotImplementedError, match="Bootstrap must define noise_size"):
        sqmc(Bootstrap(ssm.Model(models.Simulated(), {"y": Noisy()})), 10)
