"""Sequential quasi-Monte Carlo (Gerber & Chopin 2015), for any model with a noise form."""

from typing import Any

import jax
from jaxtyping import Array, Float, Int32, PRNGKeyArray, PyTree

from ssm_jax.filters.particle.feynman_kac import FeynmanKac, LogWeights, ParticleFilter
from ssm_jax.filters.particle.ordering import select_in_order
from ssm_jax.filters.particle.resampling import Resampler
from ssm_jax.numerics import sobol


def sqmc(model: FeynmanKac, num_particles: int) -> ParticleFilter:
    """The sequential quasi-Monte Carlo filter (Gerber & Chopin 2015).

    At every row the particles are ordered along a Hilbert curve and resampled systematically, and
    offspring `i` takes scrambled Sobol point `i` as its noise. Ancestors and noise together then
    fill their cube evenly. Each point alone is uniform, so the likelihood is unbiased, and its
    variance falls faster than `1 / num_particles`, the more so the smaller the state.

    Args:
        model: Moves that define `noise_size` and `move_by`.
        num_particles: The size of the population. A power of 2 is best.
    """
    return ParticleFilter(QuasiRandom(model), num_particles, ess_threshold=1.0)


class QuasiRandom(FeynmanKac):
    """The moves of `sqmc`. They must be resampled at every row.

    Two particles that kept their places would get related noise at one row after another.
    """

    model: FeynmanKac

    def __check_init__(self) -> None:
        if self.model.noise_size is None:
            raise self.model._lacks("noise_size and move_by(noise, previous, row)")

    def initial(self, key: PRNGKeyArray, num_particles: int, row: Any) -> tuple[PyTree, LogWeights]:
        return self.model.move_by(self._noise(key, num_particles), None, row)

    def move(self, key: PRNGKeyArray, particles: PyTree, row: Any) -> tuple[PyTree, LogWeights]:
        count = len(jax.tree.leaves(particles)[0])
        return self.model.move_by(self._noise(key, count), particles, row)

    def look_ahead(self, particles: PyTree, row: Any) -> LogWeights | None:
        return self.model.look_ahead(particles, row)

    def select(
        self, resampler: Resampler, key: PRNGKeyArray, particles: PyTree, weights: Array, row: Any
    ) -> tuple[Int32[Array, " particles"], LogWeights]:
        return select_in_order(self.model, resampler, key, particles, weights, row)

    def log_density(self, previous: PyTree, particle: PyTree, row: Any) -> Float[Array, ""]:
        return self.model.log_density(previous, particle, row)

    def _noise(self, key: PRNGKeyArray, count: int) -> Float[Array, "noise particles"]:
        return sobol.normal(key, self.model.noise_size or 0, count)
