"""Resampling schemes, each without sorting or searching.

A resampler takes `(key, weights, num_samples)`, as BlackJAX's do, and returns the sorted indices
of the particles chosen. Weights need not be normalised. Particle `i` has `num_samples * w[i]`
offspring on average, and none if its weight is 0. See Douc, Cappe & Moulines (2005).

Each scheme lays points on `[0, num_samples)` and counts those that lie before each particle's
stretch of that line. That count is the place of the particle's first offspring.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int32, PRNGKeyArray, UInt32

from ssm_jax.errors import suggest
from ssm_jax.filters.cumulative import running_max, sums_before
from ssm_jax.numerics import random

Weights = Float[Array, " n"]
Ancestors = Int32[Array, " num_samples"]
Resampler = Callable[[PRNGKeyArray, Weights, int], Ancestors]


def systematic(key: PRNGKeyArray, weights: Weights, num_samples: int) -> Ancestors:
    """Evenly spaced points with one random offset. The least variable, and the default."""
    return systematic_at(random.bits(random.as_key(key)), weights, num_samples)


def systematic_at(offset: UInt32[Array, ""], weights: Weights, num_samples: int) -> Ancestors:
    """Systematic resampling with the uniform `offset / 2^32`."""
    expected = _expected(weights, num_samples)
    whole, fraction = sums_before(expected)
    return _ancestors(whole + (offset < fraction), weights > 0, num_samples)


def stratified(key: PRNGKeyArray, weights: Weights, num_samples: int) -> Ancestors:
    """One independent point in each unit interval."""
    whole, fraction = sums_before(_expected(weights, num_samples))
    points = random.bits(random.as_key(key), (num_samples,))
    first = whole + (points.at[whole].get(mode="clip") < fraction)
    return _ancestors(first, weights > 0, num_samples)


def multinomial(key: PRNGKeyArray, weights: Weights, num_samples: int) -> Ancestors:
    """Independent points."""
    first = _independent_points(key, _expected(weights, num_samples), num_samples, num_samples)
    return _ancestors(first, weights > 0, num_samples)


def residual(key: PRNGKeyArray, weights: Weights, num_samples: int) -> Ancestors:
    """The whole part of each expected count for certain, and independent points for the rest."""
    expected = _expected(weights, num_samples)
    certain = jnp.floor(expected)
    left = num_samples - jnp.sum(certain.astype(jnp.int32))
    first = sums_before(certain)[0] + _independent_points(key, expected - certain, left, num_samples)
    return _ancestors(first, weights > 0, num_samples)


SCHEMES: dict[str, Resampler] = {
    scheme.__name__: scheme for scheme in (systematic, stratified, multinomial, residual)
}


def as_resampler(resampler: str | Resampler) -> Resampler:
    """A scheme from its name, or the user's own function."""
    if isinstance(resampler, str) and resampler not in SCHEMES:
        raise ValueError(f"No resampler is called {resampler!r}. {suggest(resampler, SCHEMES)}")
    return SCHEMES[resampler] if isinstance(resampler, str) else resampler


def _expected(weights: Weights, num_samples: int) -> Weights:
    weights = lax.stop_gradient(weights)
    return weights * (num_samples / jnp.sum(weights))


def _ancestors(first: Int32[Array, " n"], possible: Array, num_samples: int) -> Ancestors:
    # A childless particle shares its place with the next one, which outbids it. If rounding leaves
    # the last places unclaimed, they go to the last particle that has any weight.
    bids = jnp.where(possible & (first < num_samples), lax.iota(jnp.int32, len(first)), 0)
    marks = jnp.zeros(num_samples, jnp.int32).at[first].max(bids, mode="clip")
    return running_max(marks)


def _independent_points(
    key: PRNGKeyArray, expected: Weights, count: Array | int, capacity: int
) -> Int32[Array, " n"]:
    """How many of `count` uniform points on `[0, count)` lie before each particle.

    Points are dealt to unit intervals, so a particle looks only at those in its own. The fullest
    interval holds about ten, whatever the weights.
    """
    key_cell, key_point = jax.random.split(random.as_key(key))
    cells = jax.random.randint(key_cell, (capacity,), 0, count, jnp.int32)
    dealt = (jnp.arange(capacity) < count).astype(jnp.int32)
    occupancy = jnp.zeros(capacity + 1, jnp.int32).at[cells].add(dealt)
    points = random.bits(key_point, (capacity,))
    whole, fraction = sums_before(expected)
    cell = jnp.minimum(whole, capacity)
    start, size = sums_before(occupancy.astype(expected.dtype))[0][cell], occupancy[cell]

    def count_next(k: Array, before: Array) -> Array:
        return before + ((k < size) & (points.at[start + k].get(mode="clip") < fraction))

    return lax.fori_loop(0, occupancy.max(), count_next, start)
