"""Exact running sums and maxima of integers, in the form that suits each platform.

On a CPU a scalar loop is several times faster than XLA's `cumsum`; on an accelerator it would be
far slower. Integer arithmetic makes both forms give the same bits.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int32, UInt32

_UNROLL = 4
Fixed = tuple[Int32[Array, " n"], UInt32[Array, " n"]]


def sums_before(amounts: Float[Array, " n"]) -> Fixed:
    """The sum of the amounts before each one, as a whole part and a fraction in units of 2^-32.

    A float32 running sum stops growing once it is 10^7 times its terms; this one never rounds.
    """
    whole = jnp.floor(amounts)
    fixed = whole.astype(jnp.int32), ((amounts - whole) * 2.0**32).astype(jnp.uint32)
    return lax.platform_dependent(*fixed, cpu=serial_sums, default=parallel_sums)


def serial_sums(whole: Int32[Array, " n"], fraction: UInt32[Array, " n"]) -> Fixed:
    def add(total: Fixed, amount: Fixed) -> tuple[Fixed, Fixed]:
        low = total[1] + amount[1]
        return (total[0] + amount[0] + (low < amount[1]), low), total

    return lax.scan(add, (jnp.int32(0), jnp.uint32(0)), (whole, fraction), unroll=_UNROLL)[1]


def parallel_sums(whole: Int32[Array, " n"], fraction: UInt32[Array, " n"]) -> Fixed:
    low = jnp.cumsum(fraction, dtype=jnp.uint32)
    carried = whole + (low < fraction)
    return jnp.cumsum(carried, dtype=jnp.int32) - carried, low - fraction


def running_max(values: Int32[Array, " n"]) -> Int32[Array, " n"]:
    """The running maximum of non-negative integers."""
    return lax.platform_dependent(values, cpu=serial_max, default=lax.cummax)


def serial_max(values: Int32[Array, " n"]) -> Int32[Array, " n"]:
    def update(best: Array, value: Array) -> tuple[Array, Array]:
        return (jnp.maximum(best, value),) * 2

    return lax.scan(update, jnp.int32(0), values, unroll=_UNROLL)[1]
