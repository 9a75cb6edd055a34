"""Reductions over a long axis of particles or draws, in the form that suits each platform."""

import functools
import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int32, Shaped

from ssm_jax.numerics import hardware

# Up to this length, an accelerator's n sqrt(n) operations cost less than a further kernel.
SHORT = 2**14
# The numbers in a block of work on the host, whose temporaries then stay in the cache.
_BLOCK, _THREADS = 2**17, 8
T = TypeVar("T")


def running_sum(values: Int32[Array, " n"]) -> Int32[Array, " n"]:
    """`cumsum` of integers, with the same bits everywhere.

    On a CPU a scalar loop is several times faster than XLA's `cumsum`; on an accelerator it would
    be far slower.
    """
    return lax.platform_dependent(values, cpu=serial_sum, default=parallel_sum)


def serial_sum(values: Int32[Array, " n"]) -> Int32[Array, " n"]:
    def add(total: Array, value: Array) -> tuple[Array, Array]:
        return (total + value,) * 2

    return lax.scan(add, jnp.int32(0), values, unroll=4)[1]


def parallel_sum(values: Int32[Array, " n"]) -> Int32[Array, " n"]:
    """Within blocks, then over them. XLA's `cumsum` takes a kernel for each factor of 16."""
    if len(values) > SHORT:
        return jnp.cumsum(values, dtype=jnp.int32)
    blocks = as_square(values, 0)
    is_counted = np.tri(len(blocks), dtype=bool)
    within = jnp.sum(blocks[:, None] * is_counted, axis=-1, dtype=jnp.int32)
    before = jnp.sum(within[:, -1] * ~is_counted.T, axis=-1, dtype=jnp.int32)
    return (before[:, None] + within).ravel()[: len(values)]


def as_square(values: Int32[Array, " n"], filler: int) -> Int32[Array, "width width"]:
    """Row by row, and ending in at least one `filler`."""
    width = math.isqrt(len(values)) + 1
    padded = jnp.pad(values, (0, width**2 - len(values)), constant_values=filler)
    return padded.reshape(width, width)


def count_under(values: Int32[Array, " n"], points: Int32[Array, "*few"]) -> Int32[Array, "*few"]:
    """How many sorted `values` are under each point. A binary search would be a loop of kernels."""
    points, width = points[..., None], math.isqrt(len(values))
    if _takes_all_pairs(values):
        return jnp.sum(values < points, axis=-1, dtype=jnp.int32)
    whole = jnp.sum(values[width - 1 :: width] < points, axis=-1, dtype=jnp.int32)
    start, window = _windows(values, whole * width, width)
    return start + jnp.sum(window < points, axis=-1, dtype=jnp.int32)


def sum_before(values: Float[Array, " n"], ends: Int32[Array, "*few"]) -> Float[Array, "*few"]:
    """`sum(values[:end])` for each end, without a running sum."""

    def between(first: Array | int, last: Array, values: Array) -> Array:
        place = lax.iota(jnp.int32, values.shape[-1])
        is_in = (jnp.expand_dims(first, -1) <= place) & (place < last[..., None])
        return jnp.sum(jnp.where(is_in, values, 0), axis=-1)

    if _takes_all_pairs(values):
        return between(0, ends, values)
    width = math.isqrt(len(values))
    blocks = values[: len(values) // width * width].reshape(-1, width)
    whole = lax.div(ends, np.int32(width))
    start, window = _windows(values, whole * width, width)
    rest = between(whole * width - start, ends - start, window)
    return between(0, whole, jnp.sum(blocks, axis=1)) + rest


def _takes_all_pairs(values: Array) -> bool:
    """Otherwise the work goes by whole blocks, and then through one more."""
    return not hardware.is_cpu() and len(values) <= SHORT


def _windows(values: Array, starts: Int32[Array, "*few"], width: int) -> tuple[Array, Array]:
    """The starts, moved back if need be, and `width` values from each."""
    starts = jnp.minimum(starts, len(values) - width)
    window = functools.partial(
        lax.dynamic_slice_in_dim, values, slice_size=width, allow_negative_indices=False
    )
    return starts, jnp.vectorize(window, signature="()->(width)")(starts)


def weighted_sum(weights: Float[Array, " n"], values: Float[Array, " n *rest"]) -> Array:
    """`sum(weights * values)` over the first axis, at full precision."""
    if not hardware.is_cpu():
        # A product would be a kernel of its own, where sums share one.
        return jnp.sum(weights.reshape(-1, *[1] * (values.ndim - 1)) * values, axis=0)
    return jnp.tensordot(weights, values, 1, precision="highest")


def total(values: Float[Array, " n"]) -> Float[Array, ""]:
    """The sum. As a product, because XLA's CPU reductions slow down whatever feeds them."""
    return weighted_sum(values, jnp.ones_like(values))


def total_and_squares(values: Float[Array, " n"]) -> tuple[Array, Array]:
    """The sum, and the sum of squares. On an accelerator they share a kernel."""
    if hardware.is_cpu():
        return total(values), weighted_sum(values, values)
    both = jnp.sum(jnp.stack([values, values**2]), axis=1)
    return both[0], both[1]


def largest(values: Float[Array, " n"]) -> Float[Array, ""]:
    """The maximum of values that are not NaN, with no gradient.

    Floats are compared as integers with the same order, which vectorises on a CPU.
    """
    kind = jnp.dtype(f"int{8 * values.dtype.itemsize}")

    def flip_negatives(word: Array) -> Array:
        return jnp.where(word < 0, word ^ jnp.iinfo(kind).max, word)

    ordered = flip_negatives(lax.bitcast_convert_type(lax.stop_gradient(values), kind))
    return lax.bitcast_convert_type(flip_negatives(jnp.max(ordered)), values.dtype)


def in_blocks(
    statistics: Callable[[np.ndarray], T], values: Shaped[np.ndarray, " quantities *draws"]
) -> T:
    """`statistics(values)` on the host: a pytree of arrays with the quantities last."""
    step = max(_BLOCK // max(math.prod(values.shape[1:]), 1), 1)
    if len(values) <= step:
        return statistics(values)
    # NumPy releases the interpreter while it sorts, which is most of the work.
    with ThreadPoolExecutor(min(os.cpu_count() or 1, _THREADS)) as pool:
        found = list(pool.map(statistics, np.split(values, range(step, len(values), step))))
    return jax.tree.map(lambda *each: np.concatenate(each, axis=-1), *found)
