"""Puts particles in order, so that neighbours in the list are near each other."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int32, PyTree

from ssm_jax.numerics import trees
from ssm_jax.numerics.linalg import matmul


def in_order(particles: PyTree) -> Int32[Array, " particles"]:
    """Particles along their main axis. Any permutation is valid; a smooth one is efficient."""
    points = jax.vmap(trees.flatten, out_axes=1)(particles)
    points = jnp.where(jnp.isfinite(points), points, 0.0)
    points -= points.mean(axis=1, keepdims=True)
    (size, count), along = points.shape, points[0]
    if size > 1:
        points *= lax.rsqrt(jnp.mean(points**2, axis=1, keepdims=True) + 1e-30)
        axis = jnp.arange(1.0, size + 1) ** -0.5
        for _ in range(2):
            axis = matmul(points, matmul(points.T, axis)) / count
        along = matmul(points.T, axis)
    # Each index rides in the low bits of its key: XLA sorts one array far faster than two.
    word, low = (
        lax.bitcast_convert_type(along.astype(jnp.float32), jnp.int32),
        2 ** (count - 1).bit_length() - 1,
    )
    keys = (jnp.where(word < 0, word ^ (2**31 - 1), word) & ~low) | lax.iota(jnp.int32, count)
    return lax.sort(keys, is_stable=False) & low
