"""The particle filter of correlated PMMH, which is a function of given standard normal numbers.

Similar numbers give a similar likelihood estimate (Deligiannidis, Doucet & Pitt 2018).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.special import ndtr
from jaxtyping import Array, Float, Int32, PRNGKeyArray, PyTree

from ssm_jax.core.laws import Noise
from ssm_jax.core.model import Model
from ssm_jax.core.row import Row
from ssm_jax.core.traits import traits
from ssm_jax.filters.particle.bootstrap import Bootstrap
from ssm_jax.filters.particle.feynman_kac import FeynmanKac, LogWeights, gather
from ssm_jax.filters.particle.ordering import in_order
from ssm_jax.filters.particle.resampling import Resampler, systematic_at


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
        order, words = in_order(particles), (ndtr(row[1].resampling) * 2.0**32).astype(jnp.uint32)
        chosen = systematic_at(words, gather(weights, order), len(weights))
        return gather(order, chosen), jnp.zeros_like(weights)
