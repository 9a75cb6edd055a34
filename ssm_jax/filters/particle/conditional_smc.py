"""Conditional SMC: a filter in which some particles are held to a reference trajectory.

Given a draw from the posterior, it makes the filter that particle MCMC would have held along with
that draw (Andrieu, Doucet & Holenstein 2010). Tracing a new path back through it is the update of
particle Gibbs. SMC^2 uses it to go on from the draws of any method, and to change its size.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, Int32, PRNGKeyArray, PyTree

from ssm_jax.filters.particle.feynman_kac import FeynmanKac, LogWeights, ParticleFilter
from ssm_jax.filters.particle.genealogy import pick, trace_back
from ssm_jax.filters.particle.resampling import (
    SCHEMES,
    Ancestors,
    Resampler,
    Weights,
    systematic_at,
    unsorted,
)
from ssm_jax.numerics import random, reductions, trees

# From a key, weights and an index, to ancestors given that the first of them is that index.
ConditionalResampler = Callable[[PRNGKeyArray, Weights, Int32[Array, ""]], Ancestors]


def conditional_multinomial(key: PRNGKeyArray, weights: Weights, first: Array) -> Ancestors:
    return unsorted(key, weights, len(weights)).at[0].set(first)


def conditional_systematic(
    key: PRNGKeyArray, weights: Weights, first: Any, is_given: Any = True
) -> Ancestors:
    """One point is uniform on the stretch of `first`, and comes first (Chopin & Singh 2015)."""
    count, words, number = len(weights), random.bits(key, (2,)), jnp.arange(len(weights))
    before = jnp.sum(weights, where=number < first)
    point = (before + words[0] * 2.0**-32 * weights[first]) * count / reductions.total(weights)
    offset = jnp.where(is_given, (point % 1 * 2.0**32).astype(jnp.uint32), words[0])
    ancestors = systematic_at(jnp.stack([offset, words[1]]), weights, count)
    turned = jnp.where(number == 0, first, ancestors[(number + point.astype(int)) % count])
    return jnp.where(is_given, turned, ancestors)


def as_conditional(resampler: str | ConditionalResampler) -> ConditionalResampler:
    """A conditional scheme from its name, or the user's own function."""
    name = getattr(resampler, "__name__", "") if resampler in SCHEMES.values() else resampler
    known = {"multinomial": conditional_multinomial, "systematic": conditional_systematic}
    if callable(name):
        return name
    if name not in known:
        raise ValueError(
            'Conditional SMC resamples by "multinomial", "systematic" or a function '
            f"(key, weights, first) whose first ancestor is `first`; not by {name!r}."
        )
    return known[name]


class ConditionalRows(NamedTuple):
    """The model's rows, the reference trajectory, and how many particles are held to it."""

    row: Any
    state: PyTree
    num_held: Int[Array, "*rows"]


class Conditional(FeynmanKac):
    """`model` over `ConditionalRows`, resampled systematically. The reference keeps its parents."""

    model: FeynmanKac

    def initial(
        self, key: PRNGKeyArray, num_particles: int, row: ConditionalRows
    ) -> tuple[PyTree, LogWeights]:
        is_held = jnp.arange(num_particles) < row.num_held
        return self.model.move_given(key, None, row.row, row.state, is_held)

    def move(
        self, key: PRNGKeyArray, particles: PyTree, row: ConditionalRows
    ) -> tuple[PyTree, LogWeights]:
        is_held = jnp.arange(len(jax.tree.leaves(particles)[0])) < row.num_held
        return self.model.move_given(key, particles, row.row, row.state, is_held)

    def look_ahead(self, particles: PyTree, row: ConditionalRows) -> LogWeights | None:
        return self.model.look_ahead(particles, row.row)

    def select(
        self, resampler: Resampler, key: PRNGKeyArray, particles: PyTree, weights: Array, row: Any
    ) -> tuple[Ancestors, LogWeights]:
        return conditional_systematic(key, weights, 0, row.num_held > 0), jnp.zeros_like(weights)


class AncestorSampling(FeynmanKac):
    """`model`, with particle 0 held to `path` and given a new parent at each row.

    A row is one of `rows`, the path's state there, and their number. See Lindsten, Jordan & Schon
    (2014). The parent is drawn first, and the other ancestors given it.
    """

    model: FeynmanKac
    rows: Any
    path: PyTree
    resampler: ConditionalResampler = eqx.field(static=True)

    def initial(
        self, key: PRNGKeyArray, num_particles: int, row: tuple
    ) -> tuple[PyTree, LogWeights]:
        return self.model.move_given(key, None, row[0], row[1], jnp.arange(num_particles) == 0)

    def move(self, key: PRNGKeyArray, particles: PyTree, row: tuple) -> tuple[PyTree, LogWeights]:
        is_held = jnp.arange(len(jax.tree.leaves(particles)[0])) == 0
        return self.model.move_given(key, particles, row[0], row[1], is_held)

    def select(
        self, resampler: Resampler, key: PRNGKeyArray, particles: PyTree, weights: Array, row: tuple
    ) -> tuple[Ancestors, LogWeights]:
        keys, ahead = random.keys_at(key, jnp.arange(2)), (self.rows, self.path, row[2])
        parent = self.model.draw_parent(keys[1], particles, jnp.log(weights), *ahead)
        return self.resampler(keys[0], weights, parent), jnp.zeros_like(weights)


def conditional_smc(
    model: FeynmanKac,
    rows: Any,
    path: PyTree,
    key: PRNGKeyArray,
    num_particles: int,
    resampler: ConditionalResampler = conditional_multinomial,
) -> tuple[PyTree, Bool[Array, " rows"]]:
    """The next path, and the rows at which it left the particle that held the old one."""
    rows, path = trees.on_device((rows, path))
    numbered = rows, path, jnp.arange(len(jax.tree.leaves(path)[0]))
    moves = AncestorSampling(model, rows, path, resampler)
    key_filter, key_last = jax.random.split(key)
    state, (particles, ancestors) = ParticleFilter(moves, num_particles, ess_threshold=1).run(
        key_filter, numbered, lambda state, info: (state.particles, info.ancestors)
    )
    stored = particles, jnp.broadcast_to(jnp.arange(num_particles) != 0, ancestors.shape)
    return trace_back(stored, ancestors, pick(key_last, state.log_weights))
