"""The particle filter of correlated PMMH, which is a function of given standard normal numbers.

Similar numbers give a similar likelihood estimate (Deligiannidis, Doucet & Pitt 2018).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtr
from jaxtyping import Array, Float, Int32, PRNGKeyArray, PyTree

from ssm_jax.core.laws import Noise
from ssm_jax.core.model import Model
from ssm_jax.core.row import Row
from ssm_jax.core.traits import traits
from ssm_jax.filters.particle.bootstrap import Bootstrap
from ssm_jax.filters.particle.feynman_kac import FeynmanKac, LogWeights, gather
from ssm_jax.filters.particle.resampling import Resampler, systematic_at
from ssm_jax.numerics import trees
from ssm_jax.numerics.linalg import matmul


class FilterNoise(NamedTuple):
    """All the randomness of a filter, as standard normal numbers."""

    moves: Float[Array, "*rows size particles"]
    resampling: Float[Array, "*rows 2"]

    @classmethod
    def zeros(cls, model: Model, rows: tuple[int, ...], num_particles: int) -> "FilterNoise":
        size = max(traits(model).noise_sizes)
        return cls(jnp.zeros((*rows, size, num_particles)), jnp.zeros((*rows, 2)))


class CorrelatedFilter(FeynmanKac):
    """A bootstrap filter whose rows are `(Row, FilterNoise)`. It uses no key.

    Particles are put in order before they are resampled, so that a small change in the weights
    moves an offspring only to a neighbour.
    """

    model: Model

    def initial(
        self, key: PRNGKeyArray, num_particles: int, row: tuple[Row, FilterNoise]
    ) -> tuple[PyTree, LogWeights]:
        return Bootstrap(self.model).initial_from(Noise(row[1].moves), row[0])

    def move(
        self, key: PRNGKeyArray, particles: PyTree, row: tuple[Row, FilterNoise]
    ) -> tuple[PyTree, LogWeights]:
        return Bootstrap(self.model).move_from(Noise(row[1].moves), particles, row[0])

    def select(
        self,
        resampler: Resampler,
        key: PRNGKeyArray,
        particles: PyTree,
        weights: Array,
        row: tuple[Row, FilterNoise],
    ) -> tuple[Int32[Array, " particles"], LogWeights]:
        order, words = _in_order(particles), (ndtr(row[1].resampling) * 2.0**32).astype(jnp.uint32)
        chosen = systematic_at(words, gather(weights, order), len(weights))
        return gather(order, chosen), jnp.zeros_like(weights)


def _in_order(particles: PyTree) -> Int32[Array, " particles"]:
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
