"""Sorts whole numbers of a known size. On a CPU, XLA's own sort takes many times as long."""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int32

from ssm_jax.numerics.reductions import serial_sum

# Up to this length, a comparison sort costs less than the counts of a radix sort.
_SHORT = 256


def argsort(keys: Int32[Array, " n"], bits: int) -> Int32[Array, " n"]:
    """The stable order of `keys`, which lie in `range(2 ** bits)`."""
    by_comparison = functools.partial(_by_comparison, bits=bits)
    # Before JAX 0.12, each step of the radix sort's loop is a call of its own.
    if len(keys) <= _SHORT or jax.__version_info__ < (0, 12):
        return by_comparison(keys)
    # Under `vmap` each step of its loops would be a call of its own.
    by_radix = jax.custom_batching.sequential_vmap(functools.partial(_by_radix, bits=bits))
    return lax.platform_dependent(keys, cpu=by_radix, default=by_comparison)


def _by_comparison(keys: Int32[Array, " n"], bits: int) -> Int32[Array, " n"]:
    index, low = lax.iota(jnp.int32, len(keys)), (len(keys) - 1).bit_length()
    if bits + low > 31:
        return lax.sort_key_val(keys, index)[1]
    # Each index rides in the low bits of its key: XLA sorts one array far faster than two.
    return lax.sort(keys << low | index, is_stable=False) & (2**low - 1)


def _by_radix(keys: Int32[Array, " n"], bits: int) -> Int32[Array, " n"]:
    """By the low half of the bits, and then by the high half."""
    half = -(-bits // 2)
    order = _by_counting(keys & (2**half - 1), 2**half)
    return _at(order, _by_counting(_at(keys, order) >> half, 2**half))


def _by_counting(digits: Int32[Array, " n"], base: int) -> Int32[Array, " n"]:
    def count(seen: Array, digit: Array) -> tuple[Array, Array]:
        rank = lax.dynamic_index_in_dim(seen, digit, allow_negative_indices=False)
        seen = lax.dynamic_update_slice(seen, rank + 1, [digit], allow_negative_indices=False)
        return seen, rank[0]

    counts, ranks = lax.scan(count, jnp.zeros(base, jnp.int32), digits)
    places = _at(serial_sum(counts) - counts, digits) + ranks
    order = jnp.zeros_like(digits).at[places]
    index = lax.iota(jnp.int32, len(digits))
    return order.set(index, mode="promise_in_bounds", wrap_negative_indices=False)


def _at(values: Array, index: Array) -> Array:
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
