"""The Metropolis moves that rejuvenate the default engine's particles, for few parameters.

Each leaves the posterior invariant at one power of the approximate likelihood.
"""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ssm_jax.numerics import random, trees
from ssm_jax.samplers.importance.importance_target import ImportanceTarget, Particles
from ssm_jax.samplers.importance.mixture import Mixture

_WALKING_SHARE, _DECADES = 0.3, 3
# Moves go on while one changes a mean or a spread by this many standard errors.
_MOST_DRIFT = 4.5


def metropolis(
    key: PRNGKeyArray,
    target: ImportanceTarget,
    old: Particles,
    power: Array,
    mixture: Mixture,
    is_first: Array,
) -> tuple[Particles, Float[Array, ""]]:
    """A draw from the mixture or a random walk, and the share of the draws that were accepted.

    Half of the walks have a random width in each coordinate, so that they suit a mode of any
    shape. The others go along the difference of two particles, and so follow ridges (ter Braak
    2006). If it `is_first`, the particles stay where they are, and are evaluated there.
    """
    (count, size), points = old.points.shape, old.points.T
    keys = random.split(key, 4)
    uniform = random.uniform(keys[0], (size + 2, count))
    widths = mixture.sd[:, None] * jnp.exp(-_DECADES * math.log(10) * uniform[2:] ** 2)
    normal = random.normal(keys[1], points.shape)
    across = jnp.roll(points, count // 3, axis=1) - jnp.roll(points, -count // 3, axis=1)
    along = across * (normal[0] * widths[0] / mixture.sd[0])
    nearby = points + jnp.where(uniform[0] < _WALKING_SHARE / 2, along, widths * normal)
    walks = uniform[0] < _WALKING_SHARE
    proposed = jnp.where(walks, nearby, mixture.draw(keys[2], count))
    proposed = jnp.where(is_first, points, proposed)
    # A walk keeps its key, and so stays with its mode of the path.
    own = jnp.where(walks & ~is_first, old.keys, random.consecutive(keys[3], count))
    new = target.mapped(target.particle, proposed.T, own)
    back, forth = mixture.log_density(jnp.hstack([points, proposed])).reshape(2, count)
    gain = new.log_prior - old.log_prior + power * (new.log_likelihood - old.log_likelihood)
    moves = is_first | (jnp.log(uniform[1]) < gain + jnp.where(walks, 0.0, back - forth))
    return trees.select(moves, new, old), jnp.mean(moves, where=~walks, dtype=power.dtype)


def is_stationary(old: Array, new: Array) -> Array:
    """Whether a move kept the mean and spread of each coordinate, as it does after mixing."""
    old, new = (points.T - old.mean(axis=0)[:, None] for points in (old, new))
    changes = jnp.vstack([new - old, jnp.abs(new) - jnp.abs(old)])
    return ~(changes.sum(axis=1) ** 2 > _MOST_DRIFT**2 * jnp.sum(changes**2, axis=1)).any()
