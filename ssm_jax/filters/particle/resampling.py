"""Systematic, stratified, multinomial and residual resampling, without sorting.

A resampler takes `(key, weights, num_samples)`, as BlackJAX's do, and returns the sorted indices
of the particles chosen. Weights need not be normalised. Particle `i` has `num_samples * w[i]`
offspring on average, and none if its weight is 0. See Douc, Cappe & Moulines (2005).

Each scheme lays points on `[0, num_samples)` and counts those before the end of each particle's
stretch of that line. Positions on the line are 32-bit fixed-point numbers: a float32 running sum
would stop growing at 10^7 particles, and integers never round.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int32, PRNGKeyArray, UInt32

from ssm_jax.errors import suggest
from ssm_jax.numerics import hardware, random
from ssm_jax.numerics.reductions import SHORT, as_square, running_sum, total

Weights = Float[Array, " n"]
Ancestors = Int32[Array, " num_samples"]
Resampler = Callable[[PRNGKeyArray, Weights, int], Ancestors]

_GOLDEN_RATIO = np.uint32(0x9E3779B9)
_FEW_PARTICLES = 128
# Where the host must not wait for the fullest cell. One in 1e20 holds more.
_MOST_IN_A_CELL = 20


def systematic(key: PRNGKeyArray, weights: Weights, num_samples: int) -> Ancestors:
    """Evenly spaced points with one random offset. The least variable, and the default."""
    return systematic_at(random.bits(random.as_key(key), (2,)), weights, num_samples)


def systematic_at(words: UInt32[Array, "2"], weights: Weights, num_samples: int) -> Ancestors:
    """Systematic resampling with the uniform `words[0] / 2^32`."""
    whole, fraction = _ends(words[1], weights, num_samples, num_samples)
    return _ancestors(whole + (_point(words[0], num_samples) < fraction), num_samples)


def stratified(key: PRNGKeyArray, weights: Weights, num_samples: int) -> Ancestors:
    """One independent point in each unit interval."""
    words = random.bits(random.as_key(key), (num_samples + 1,))
    whole, fraction = _ends(words[-1], weights, num_samples, num_samples)
    return _ancestors(whole + (_point(words[whole], num_samples) < fraction), num_samples)


def multinomial(key: PRNGKeyArray, weights: Weights, num_samples: int) -> Ancestors:
    """Independent points."""
    return _ancestors(_independent_points(key, weights, num_samples, num_samples), num_samples)


def residual(key: PRNGKeyArray, weights: Weights, num_samples: int) -> Ancestors:
    """The whole part of each expected count for certain, and independent points for the rest."""
    expected = lax.stop_gradient(weights * (num_samples / total(weights)))
    certain = running_sum(jnp.floor(expected).astype(jnp.int32))
    left = jnp.maximum(num_samples - certain[-1], 0)
    # The small share of the weights gives the points somewhere to go if no remainder is left.
    remainders = expected % 1 + 1e-12 * expected
    return _ancestors(
        certain + _independent_points(key, remainders, left, num_samples), num_samples
    )


def unsorted(key: PRNGKeyArray, weights: Weights, num_samples: int) -> Ancestors:
    """Independent indices, found by search, for callers to whom their order matters."""
    words = random.bits(key, (num_samples + 1,))
    whole, fraction = _ends(words[-1], weights, 1, 1)
    ends, points = (whole << _fraction_bits(1)) + fraction, _point(words[:-1], 1)
    method = "compare_all" if len(weights) <= _FEW_PARTICLES else "scan"
    return jnp.searchsorted(ends[:-1], points, side="right", method=method).astype(jnp.int32)


SCHEMES: dict[str, Resampler] = {
    scheme.__name__: scheme for scheme in (systematic, stratified, multinomial, residual)
}


def as_resampler(resampler: str | Resampler) -> Resampler:
    """A scheme from its name, or the user's own function."""
    if isinstance(resampler, str) and resampler not in SCHEMES:
        raise ValueError(f"No resampler is called {resampler!r}. {suggest(resampler, SCHEMES)}")
    if not isinstance(resampler, str) and not callable(resampler):
        raise TypeError(f"resampler must be a name or a function, not {resampler!r}.")
    return SCHEMES[resampler] if isinstance(resampler, str) else resampler


def _fraction_bits(capacity: int) -> int:
    return math.floor(math.log2(0.99 * 2**31 / capacity))


def _point(word: UInt32[Array, "..."], capacity: int) -> Int32[Array, "..."]:
    """A uniform position within a unit interval."""
    return (word >> np.uint32(32 - _fraction_bits(capacity))).astype(jnp.int32)


def _ends(
    word: UInt32[Array, ""], weights: Weights, length: Array | int, capacity: int
) -> tuple[Int32[Array, " n"], Int32[Array, " n"]]:
    """Where each particle's stretch of `[0, length)` ends: the whole part and the fraction."""
    bits = _fraction_bits(capacity)
    weights, goal = lax.stop_gradient(weights), jnp.int32(length) << bits
    # Rounding at random keeps the mean of every stretch right, however short it is.
    dither = (word + _GOLDEN_RATIO * lax.iota(jnp.uint32, len(weights))) >> np.uint32(16)
    dither = dither.astype(jnp.int32).astype(weights.dtype) * 2.0**-16
    ends = running_sum((weights / total(weights) * goal + dither).astype(jnp.int32))
    # Spreading the few units lost in rounding makes the last weighted particle end on the goal.
    reached = ends[-1]
    rate = (goal - reached).astype(jnp.float32) / jnp.maximum(reached, 1).astype(jnp.float32)
    ends += jnp.floor(ends.astype(jnp.float32) * rate + 0.5).astype(jnp.int32)
    return ends >> bits, ends & (2**bits - 1)


def _ancestors(points_before_end: Int32[Array, " n"], num_samples: int) -> Ancestors:
    """Point `j` belongs to the first particle that ends after it."""
    if not hardware.is_cpu() and len(points_before_end) <= SHORT:
        return _searched(points_before_end[:-1], num_samples)
    places = jnp.zeros(num_samples + 1, jnp.int32).at[points_before_end]
    ended = places.add(1, mode="clip", wrap_negative_indices=False)
    return jnp.minimum(running_sum(ended[:-1]), len(points_before_end) - 1)


def _searched(ends: Int32[Array, " n"], count: int) -> Int32[Array, " count"]:
    """How many sorted `ends` are at or under each of `range(count)`: whole blocks, then the rest.

    That is two kernels on an accelerator, where a scatter and a running sum are six.
    """
    blocks, points = as_square(ends, count), lax.iota(jnp.int32, count)[:, None]
    whole = jnp.sum(blocks[:, -1] <= points, axis=1, dtype=jnp.int32)
    next_block = blocks.at[whole].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return len(blocks) * whole + jnp.sum(next_block <= points, axis=1, dtype=jnp.int32)


def _independent_points(
    key: PRNGKeyArray, weights: Weights, count: Array | int, capacity: int
) -> Int32[Array, " n"]:
    """How many of `count` uniform points on `[0, count)` lie before each particle's end.

    Points are dealt to unit intervals, so a particle looks only at those in its own. The fullest
    interval holds about ten, whatever the weights.
    """
    key_cell, key_point = jax.random.split(random.as_key(key))
    cells = jax.random.randint(key_cell, (capacity,), 0, count, jnp.int32)
    dealt = (jnp.arange(capacity) < count).astype(jnp.int32)
    occupancy = jnp.zeros(capacity + 1, jnp.int32).at[cells].add(dealt)
    words = random.bits(key_point, (capacity + 1,))
    cell, fraction = _ends(words[-1], weights, count, capacity)
    start, size = (running_sum(occupancy) - occupancy)[cell], occupancy[cell]

    def count_next(k: Array, before: Array) -> Array:
        point = _point(words.at[start + k].get(mode="clip"), capacity)
        return before + ((k < size) & (point < fraction))

    if hardware.is_cpu():
        return lax.fori_loop(0, occupancy.max(), count_next, start)
    return lax.fori_loop(0, _MOST_IN_A_CELL, count_next, start, unroll=True)
