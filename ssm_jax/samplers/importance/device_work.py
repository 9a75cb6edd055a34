"""The engine's work on a device: parameters in, their likelihoods and paths out. Pure.

Each program takes a model, its rows, how many of them are real, one task, and settings.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree, UInt32

from ssm_jax.core import dynamics
from ssm_jax.core.auxiliary.term import log_auxiliary
from ssm_jax.core.model import Model
from ssm_jax.core.parameters import Params
from ssm_jax.core.row import Row
from ssm_jax.filters.gaussian import path, path_mode, path_tails
from ssm_jax.filters.gaussian.path import Reference
from ssm_jax.filters.gaussian.path_tails import Widths
from ssm_jax.filters.particle import twisted
from ssm_jax.filters.particle.bootstrap import Bootstrap
from ssm_jax.filters.particle.feynman_kac import ParticleFilter
from ssm_jax.filters.particle.genealogy import Trajectory, sample_trajectory
from ssm_jax.numerics import hardware, random, trees
from ssm_jax.numerics.compile import jit_brief, jit_draws, jit_small
from ssm_jax.numerics.mesh import in_blocks
from ssm_jax.samplers.gradient.whitened import Whitened
from ssm_jax.samplers.prior import prior_positions

Words = UInt32[Any, " 2"]
_LOUDNESS = (1.0, 1.5, 2.5, 4.0)
# On a CPU a block of filters should fit in the cache.
_PARTICLES_AT_ONCE = 2**11


class Weighed(NamedTuple):
    """For each position: its log prior and log-likelihood, a path, and the path's mode.

    The host keeps modes only with Laplace's value.
    """

    log_prior: Float[Any, " draws"]
    log_likelihood: Float[Any, " draws"]
    params: Params
    paths: PyTree
    modes: Reference | None

    @property
    def log_target(self) -> Float[np.ndarray, " draws"]:
        total = np.asarray(self.log_prior, float) + self.log_likelihood
        return np.where(np.isfinite(total), total, -np.inf)


class Scouted(NamedTuple):
    """Modes of the path, their Laplace values at each site, and how paths spread about them."""

    modes: Reference
    values: Float[Any, "scouts *sites"]
    sd: Float[Any, "scouts *sites rows state"]
    widths: Widths


class Weighing(NamedTuple):
    """Positions, each with the reference that is `chosen` for its path."""

    positions: Float[Any, "draws size"]
    chosen: Int[Any, " draws"]
    references: Reference | None
    widths: Widths
    is_sampled: Any
    words: Words


class Scouting(NamedTuple):
    """Positions, each with a start for its path, which is ignored if that `is_random`."""

    positions: Float[Any, "scouts size"]
    starts: Reference
    is_random: Any
    words: Words


def _keys(words: Array, count: int) -> PRNGKeyArray:
    return random.keys_at(jax.random.wrap_key_data(words, impl="threefry2x32"), jnp.arange(count))


def weigh(
    model: Model,
    rows: Row,
    length: Array,
    task: Weighing,
    steps: Array | int,
    particles: int,
    is_blind: bool,
    mesh: Mesh | None,
) -> Weighed:
    """Each position's likelihood and path. See `Effort` for the settings."""
    positions, chosen, references, widths, is_sampled, words = task

    def one_site(model: Model, rows: Row, start: Reference, wide: Widths, key: Array) -> tuple:
        plan, mode = path.refine(model, rows, start, steps, length if particles == 1 else None)
        plan = path_tails.widened_by(plan, wide)
        if particles == 1:
            walk = path.walk(model, rows, plan, key, is_sampled, length)
            return walk.log_weight, walk.path, mode
        moves, planned = twisted.by_plan(model, rows, plan)
        drawn = sample_trajectory(ParticleFilter(moves, particles), key, planned)
        return jnp.sum(drawn.increments), drawn.path, mode

    def blindly(model: Model, rows: Row, key: PRNGKeyArray) -> Trajectory:
        return sample_trajectory(ParticleFilter(Bootstrap(model), particles, 1.0), key, rows)

    def one(inputs: tuple[Array, ...]) -> Weighed:
        found = by_table(inputs)
        total = found.log_likelihood + log_auxiliary(model, found.params)
        return found._replace(log_likelihood=total)

    def by_table(inputs: tuple[Array, ...]) -> Weighed:
        (position, choice, key), plain = inputs, Whitened(model, rows)
        params, latent, log_prior = plain.split(position)
        if is_blind:
            keys = dynamics.site_keys(model, key)
            drawn = dynamics.over_sites(blindly, model, params, rows, keys)
            return Weighed(log_prior, jnp.sum(drawn.increments), params, drawn.path, None)
        if references is None:
            drawn, log_latent = plain.unroll(params, latent)
            is_finite = jnp.isfinite(trees.flatten(drawn.path)).all()
            total = jnp.where(is_finite, jnp.sum(drawn.increments), -jnp.inf)
            return Weighed(log_prior + log_latent, total, params, drawn.path, None)
        own = trees.take(references, choice), widths, dynamics.site_keys(model, key)
        terms, states, mode = dynamics.over_sites(one_site, model, params, rows, *own)
        return Weighed(log_prior, jnp.sum(terms), params, states, mode)

    def block(*inputs: Array) -> Weighed:
        count, each = len(inputs[0]), particles * (model.num_sites or 1)
        width = math.gcd(count, 2 ** max(_PARTICLES_AT_ONCE // each, 1).bit_length())
        if width == count or not hardware.is_cpu():
            return jax.vmap(one)(inputs)
        return jax.lax.map(one, inputs, batch_size=width)

    return in_blocks(block, mesh)(positions, chosen, _keys(words, len(positions)))


def scout(model: Model, rows: Row, length: Array, task: Scouting) -> Scouted:
    """For each position, a mode of the path."""
    positions, starts, is_random, words = task

    def one(position: Array, start: Reference, loudness: Array, key: PRNGKeyArray) -> Scouted:
        def one_site(model: Model, rows: Row, start: Reference, key: PRNGKeyArray) -> Scouted:
            start = trees.select(is_random, path_mode.scout(model, rows, key, loudness), start)
            reference, plan, value = path_mode.climb(model, rows, start, length=length)
            sd = path.spread_about(model, rows, reference, plan)
            return Scouted(reference, value, sd, path_tails.widths(model, rows, plan, reference))

        params, keys = model.space.constrain(position)[0], dynamics.site_keys(model, key)
        found = dynamics.over_sites(one_site, model, params, rows, start, keys)
        # Audits set the sum of these against a weighed draw's log-likelihood.
        share = log_auxiliary(model, params) / (model.num_sites or 1)
        return found._replace(values=found.values + share)

    loudness = jnp.asarray(np.resize(_LOUDNESS, len(positions)))
    return jax.vmap(one)(positions, starts, loudness, _keys(words, len(positions)))


def from_prior(
    model: Model, rows: Row, length: Array, words: Words, latent_size: int, count: int
) -> tuple[Array, ...]:
    """Positions from the prior, a typical one, a typical distance from it, and `has_edge`."""
    centre, spread = model.space.typical()
    return (
        prior_positions(model, latent_size, (1, count), _keys(words, 1)[0])[0],
        jnp.concatenate([centre, jnp.zeros(latent_size)]),
        jnp.concatenate([spread, jnp.ones(latent_size)]),
        jnp.concatenate([model.space.has_edge(), jnp.zeros(latent_size)]),
    )


# How each is best compiled.
COMPILERS = {weigh: jit_draws, scout: jit_small, from_prior: jit_brief}
