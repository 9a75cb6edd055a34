import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ssm_jax.filters.particle import resampling
from ssm_jax.numerics import reductions
from tests.filters.models import assert_mean

WEIGHTS = np.array([0, 3.1, 0.02, 0, 1.3, 0.58, 0])


@functools.cache
def batched(scheme, count):
    keys = jax.random.split(jax.random.key(0), 4000)
    return jax.jit(lambda w: jax.vmap(lambda key: resampling.SCHEMES[scheme](key, w, count))(keys))


def offspring(scheme, weights, count):
    ancestors = np.asarray(batched(scheme, count)(weights))
    assert (np.diff(ancestors) >= 0).all()
    return (ancestors[..., None] == np.arange(len(weights))).sum(axis=1)


@pytest.mark.parametrize(
    ("scheme", "count"), [*((name, 7) for name in resampling.SCHEMES), ("multinomial", 100)]
)
def test_offspring_have_the_right_mean_and_spread(scheme, count):
    counts, share = offspring(scheme, WEIGHTS, count), WEIGHTS / WEIGHTS.sum()
    assert_mean(counts, count * share)
    left = count * share % 1
    variance = {
        "systematic": left * (1 - left),
        "multinomial": count * share * (1 - share),
        "residual": left * (1 - left / left.sum()),
    }
    if scheme == "stratified":
        ends = np.r_[0, np.cumsum(count * share)]
        overlap = np.diff(np.clip(ends[:, None] - np.arange(count), 0, 1), axis=0)
        variance[scheme] = (overlap * (1 - overlap)).sum(axis=1)
    assert_mean((counts - count * share) ** 2, variance[scheme])


@pytest.mark.parametrize("scheme", resampling.SCHEMES)
@given(st.lists(st.just(0.0) | st.floats(1e-30, 1e30), min_size=7, max_size=7).filter(any))
def test_no_weights_ever_give_offspring_to_a_particle_of_weight_zero(scheme, weights):
    counts = offspring(scheme, np.array(weights), 7)
    assert (counts.sum(axis=1) == 7).all()
    assert not counts[:, np.array(weights) == 0].any()


@pytest.mark.parametrize("word", [0, 2**32 - 1])
def test_the_extreme_uniforms_pick_no_particle_of_weight_zero(word, precision):
    words, weights = jnp.full(2, word, jnp.uint32), jnp.array([0, 0.5, 0, 0.5, 0])
    chosen = jax.jit(resampling.systematic_at, static_argnums=2)(words, weights, 4)
    assert chosen.tolist() == [1, 1, 3, 3]


def test_ten_million_particles_in_float32_keep_their_offspring_counts(float32):
    rng = np.random.default_rng(0)
    weights = rng.random(10**7, np.float32) * (rng.random(10**7) < 0.6)
    ancestors = jax.jit(resampling.systematic, static_argnums=2)(0, weights, len(weights))
    counts = np.bincount(ancestors, minlength=len(weights))
    excess = counts - weights * (len(weights) / weights.sum(dtype=float))
    assert not counts[weights == 0].any()
    # A stretch is rounded to 1/128 of an offspring, and its end may be moved by as much again.
    assert np.abs(excess).max() < 1 + 2 / 128
    assert np.abs(excess.cumsum()).max() < 4.5 * (0.5 / 128) * len(weights) ** 0.5


def test_unsorted_indices_are_independent_draws():
    draws = np.asarray(
        jax.jit(lambda key: resampling.unsorted(key, WEIGHTS, 20_000))(jax.random.key(0))
    )
    chosen, share = draws[:, None] == np.arange(7), WEIGHTS / WEIGHTS.sum()
    assert_mean(chosen, share)
    assert_mean(chosen[::2, 1] & chosen[1::2, 1], share[1] ** 2)


@pytest.mark.parametrize("scheme", resampling.SCHEMES)
def test_the_accelerator_branch_picks_the_same_particles(scheme, monkeypatch):
    weights = np.random.default_rng(0).gamma(0.2, size=300)

    def pick():
        return jax.jit(lambda w: resampling.SCHEMES[scheme](1, w, 300))(weights)

    on_cpu = pick()
    monkeypatch.setattr(resampling, "running_sum", reductions.parallel_sum)
    np.testing.assert_array_equal(pick(), on_cpu)
