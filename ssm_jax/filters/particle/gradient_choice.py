"""Chooses between two estimators of a bootstrap filter's gradient, by a small pilot run.

Fisher's identity (Poyiadjis, Doucet & Singh 2011) is noisy if the process noise is small. The
pathwise (reparameterisation) gradient is noisy if the observations are precise or the dynamics
chaotic.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from ssm_jax.core.model import Model
from ssm_jax.core.row import Row
from ssm_jax.filters.particle.bootstrap import Bootstrap
from ssm_jax.filters.particle.feynman_kac import FeynmanKac, LogWeights, ParticleFilter
from ssm_jax.numerics import random

_PILOTS, _PARTICLES = 16, 32
# The pathwise variance must be this much lower, since 16 runs give the ratio only roughly.
_MARGIN = 4.0


class _Shifted(FeynmanKac):
    """The mean of the process noise is a parameter, near 0: in the draws, and in the weights."""

    moves: Bootstrap
    shifts: Float[Array, "2"]

    def initial(self, key: PRNGKeyArray, num_particles: int, row: Row) -> tuple[PyTree, LogWeights]:
        return self.moves.initial(key, num_particles, row)

    def move(self, key: PRNGKeyArray, particles: PyTree, row: Row) -> tuple[PyTree, LogWeights]:
        noise = self.moves.noise(key, _PARTICLES, row, first=False)
        shifted = noise._replace(normal=noise.normal + self.shifts[0])
        particles, log_weights = self.moves.move_from(shifted, particles, row)
        return particles, log_weights + self.shifts[1] * noise.normal.sum(axis=0)


def prefers_density(model: Model, rows: Row, key: PRNGKeyArray) -> Bool[Array, ""]:
    """`Bootstrap`'s `by_density`, from the variance of each estimate over some small filters."""

    def log_likelihood(shifts: Array, key: PRNGKeyArray) -> Array:
        pilot = ParticleFilter(_Shifted(Bootstrap(model), shifts), _PARTICLES, 1.0)
        return pilot.run(key, rows)[0].log_likelihood

    each = jax.vmap(jax.jacfwd(log_likelihood), (None, 0))
    by_path, by_density = each(jnp.zeros(2), random.consecutive(key, _PILOTS)).var(axis=0)
    return ~(_MARGIN * by_path < by_density)
