"""The Metropolis and Hamiltonian moves that rejuvenate the default engine's particles.

Each leaves the posterior invariant at one power of the approximate likelihood.
"""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ssm_jax.numerics import random, trees
from ssm_jax.samplers.importance.importance_target import ImportanceTarget, Particles
from ssm_jax.samplers.importance.mixture import Mixture

_WALKING_SHARE, _DECADES = 0.3, 3
_LEAPFROG_STEPS = 4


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


def hamiltonian(
    key: PRNGKeyArray, target: ImportanceTarget, old: Particles, power: Array, mixture: Mixture
) -> tuple[Particles, Float[Array, ""]]:
    """BlackJAX's HMC, scaled by the largest component, and its mean acceptance."""
    from blackjax.mcmc import hmc

    root = mixture.roots[jnp.argmax(mixture.shares)]
    unit, kernel = jnp.ones(len(root)), hmc.build_kernel()

    def one(old: Particles, key: PRNGKeyArray) -> tuple[Particles, Array]:
        def log_density(white: Array) -> Array:
            found = target.particle(old.points + root @ white, old.keys)
            return found.log_prior + power * found.log_likelihood

        # Some steps are short, so that a particle can leave a region of high curvature.
        step_size = 1.3 * len(root) ** -0.25 * 0.03 ** (random.uniform(key) ** 3)
        state = hmc.init(0 * unit, log_density)
        moved, info = kernel(
            random.keys_at(key, 1), state, log_density, step_size, unit, _LEAPFROG_STEPS
        )
        return target.particle(old.points + root @ moved.position, old.keys), info.acceptance_rate

    moved, rates = target.mapped(one, old, random.consecutive(key, len(old.points)))
    return moved, jnp.mean(jnp.nan_to_num(rates))
