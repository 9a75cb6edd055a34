"""Pieces of count log-densities that stay accurate at large counts.

The usual formulas subtract terms of size k log k. Loader's form ("Fast and accurate computation
of binomial probabilities", 2000) cancels them on paper and leaves two small functions.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ssm_jax.numerics.random import polynomial

_STIRLING = (-691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)
_SHIFT = 8


def stirling_error(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """`log x! - log(sqrt(2 pi x) (x/e)^x)` for real `x > 0`."""
    is_small = x < _SHIFT
    small = jnp.where(is_small, x, 1.0)
    large = jnp.where(is_small, x + _SHIFT, x)
    shifted = small + _SHIFT
    rising = jnp.ones_like(small)
    for k in range(1, _SHIFT + 1):
        rising = rising * (small + k)
    # log x! = log (x + 8)! - log((x + 1) ... (x + 8)) moves x to where the series is accurate.
    shift = (small + 0.5) * jnp.log(shifted / small) + jnp.log(shifted**_SHIFT / rising) - _SHIFT
    return polynomial(_STIRLING, (1 / large) ** 2) / large + jnp.where(is_small, shift, 0.0)


def deviance(ratio: Float[Array, "..."], excess: Float[Array, "..."]) -> Float[Array, "..."]:
    """`excess - log(ratio)`, given `excess = ratio - 1` worked out without cancellation."""
    double = ratio.dtype == jnp.float64
    near = jnp.abs(excess) < (0.01 if double else 0.1)
    small = jnp.where(near, excess, 0.0)
    series = small**2 * polynomial([(-1) ** k / k for k in range(9, 1, -1)], small)
    return jnp.where(near, series, excess - jnp.log(ratio))
