"""The particle filter of correlated PMMH, which is a function of given random numbers.

Similar numbers give a similar likelihood estimate (Deligiannidis, Doucet & Pitt 2018).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int32, PRNGKeyArray, PyTree, UInt32

from ssm_jax.filters.particle.feynman_kac import FeynmanKac, LogWeights
from ssm_jax.filters.particle.ordering import select_in_order
from ssm_jax.filters.particle.resampling import Resampler
from ssm_jax.numerics import random


class FilterNoise(NamedTuple):
    """All the randomness of a filter.

    `moves` are standard normal. Each row's `seeds` serve its resampling, and its move if that is
    not a function of normal noise.
    """

    moves: Float[Array, "*sites rows size particles"]
    seeds: UInt32[Array, "*sites rows"]

    @classmethod
    def of(cls, model: FeynmanKac, rows: int, count: int, key: PRNGKeyArray) -> "FilterNoise":
        """Fresh noise for `count` particles."""
        keys = jax.random.split(key)
        moves = random.normal(keys[0], (rows, model.noise_size or 0, count))
        return cls(moves, random.bits(keys[1], (rows,)))

    def nearby(self, key: PRNGKeyArray, correlation: Any) -> "FilterNoise":
        """A reversible move that leaves the law of the noise as it is.

        The normal numbers take an autoregressive step. A seed cannot move a little, so each is
        kept with probability `correlation`, as in Tran, Kohn, Quiroz & Villani (2016).
        """
        keys = jax.random.split(key)
        new = jnp.sqrt(1 - correlation**2) * random.normal(keys[0], self.moves.shape)
        coin, seeds = random.bits(keys[1], (2, *self.seeds.shape))
        is_new = coin * 2.0**-32 < 1 - correlation
        return FilterNoise(correlation * self.moves + new, jnp.where(is_new, seeds, self.seeds))

    def beside(self, rows: Any) -> tuple:
        """One site's rows for `Correlated`."""
        keys = jax.vmap(jax.random.split)(random.keys_at(random.as_key(0), self.seeds))
        return rows, self.moves, keys


class Correlated(FeynmanKac):
    """`model` over the rows of `FilterNoise.beside`. It leaves the loop's keys unused.

    Particles are put in order before they are resampled, so that a small change in the weights
    moves an offspring only to a neighbour.
    """

    model: FeynmanKac

    def initial(
        self, key: PRNGKeyArray, num_particles: int, row: tuple
    ) -> tuple[PyTree, LogWeights]:
        u, noise, keys = row
        if self.model.noise_size is None:
            return self.model.initial(keys[1], num_particles, u)
        return self.model.move_by(noise, None, u)

    def move(self, key: PRNGKeyArray, particles: PyTree, row: tuple) -> tuple[PyTree, LogWeights]:
        u, noise, keys = row
        if self.model.noise_size is None:
            return self.model.move(keys[1], particles, u)
        return self.model.move_by(noise, particles, u)

    def look_ahead(self, particles: PyTree, row: tuple) -> LogWeights | None:
        return self.model.look_ahead(particles, row[0])

    def select(
        self, resampler: Resampler, key: PRNGKeyArray, particles: PyTree, weights: Array, row: tuple
    ) -> tuple[Int32[Array, " particles"], LogWeights]:
        u, _, keys = row
        return select_in_order(self.model, resampler, keys[0], particles, weights, u)
