"""Puts particles in order, so that neighbours in the list are near each other."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int32, PRNGKeyArray, PyTree

from ssm_jax.filters.particle.feynman_kac import FeynmanKac, LogWeights, gather
from ssm_jax.filters.particle.resampling import Resampler
from ssm_jax.numerics import loops, reductions, sorting, trees

# The curve passes through up to `2 ** _BITS` cells, which float32 can tell apart along one axis.
_BITS = 22
_MOST_AXES = 11


def select_in_order(
    model: FeynmanKac,
    resampler: Resampler,
    key: PRNGKeyArray,
    particles: PyTree,
    weights: Array,
    row: Any,
) -> tuple[Int32[Array, " particles"], LogWeights]:
    """`model.select`, among particles that are first put in order."""
    order = in_order(particles)
    particles, weights = gather((particles, weights), order)
    chosen, log_weights = model.select(resampler, key, particles, weights, row)
    return gather(order, chosen), log_weights


def in_order(particles: PyTree) -> Int32[Array, " particles"]:
    """Particles along a Hilbert curve. Any permutation is valid; a smooth one is efficient.

    Each number of the state is standardised and squashed into `(0, 1)`, as in Gerber & Chopin
    (2015). The numbers of a large state are first added up in groups, so that each has a say.
    """
    points = jax.vmap(trees.flatten, out_axes=1)(lax.stop_gradient(particles))
    if len(points) > _MOST_AXES:
        groups = jnp.array_split(jax.vmap(_standardised)(points), _MOST_AXES)
        points = jnp.stack([group.sum(axis=0) for group in groups])
    bits = _BITS // len(points)

    def cells_of(axis: Float[Array, " particles"]) -> Int32[Array, " particles"]:
        z = _standardised(axis).astype(jnp.float32)
        squashed = 0.5 + 0.5 * z * lax.rsqrt(z**2 + 4)
        return jnp.clip((squashed * 2**bits).astype(jnp.int32), 0, 2**bits - 1)

    # In turn, or a CPU would read across the axes within the curve's kernel, unvectorised.
    cells = loops.map_first(cells_of, len(points), points)
    return sorting.argsort(hilbert_index(cells, bits), bits * len(points))


def _standardised(values: Float[Array, " particles"]) -> Float[Array, " particles"]:
    """By the mean absolute deviation, which heavy tails inflate less than they do the sd."""
    values = jnp.where(jnp.isfinite(values), values, 0.0)
    values -= reductions.total(values) / len(values)
    spread = reductions.total(jnp.abs(values)) / len(values)
    return values / jnp.where(spread > 0, spread, 1.0)


def hilbert_index(cells: Int32[Array, "axes n"], bits: int) -> Int32[Array, " n"]:
    """How far along the curve each cell of a grid of side `2 ** bits` lies (Skilling 2004)."""
    axes = list(cells)
    if len(axes) == 1:
        return axes[0]
    code = jnp.zeros_like(axes[0])
    for level in reversed(range(bits)):
        finer = 2**level - 1
        for i in range(len(axes)):
            digit = (axes[i] >> level) & 1
            code = 2 * code + digit
            # Within this half of the cube, the curve is the whole curve reflected or transposed.
            swapped = jnp.where(digit == 1, 0, (axes[0] ^ axes[i]) & finer)
            axes[0] ^= swapped | digit * finer
            axes[i] ^= swapped
    # That is the Gray code of the index.
    for shift in (1, 2, 4, 8, 16):
        code ^= code >> shift
    return code
