"""The twisted filter for SMC^2: it stops at a horizon, and can retrace a known path.

It departs from `Twisted` in three ways. Particles take independent noise, since conditional SMC
must have the same law as the free filter given one lineage. A particle carries its noise, since
its weight depends on it and a step cannot in general be inverted. And the plan for the known rows
sees no later data, so that their increments add up to a steady estimate of their own likelihood.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from ssm_jax.core.model import Model
from ssm_jax.core.row import Row
from ssm_jax.core.traits import traits
from ssm_jax.filters.gaussian import path
from ssm_jax.filters.gaussian.path import Guide, Plan, Reference
from ssm_jax.filters.particle import twisted
from ssm_jax.filters.particle.feynman_kac import LogWeights
from ssm_jax.filters.particle.retrace import Held, Retracing
from ssm_jax.numerics import random, trees


class NoisyTrajectory(NamedTuple):
    """A `Trajectory` with the noise of each row, padded to one width."""

    path: PyTree
    increments: Float[Array, " rows"]
    noise: Float[Array, "rows noise"]


class TwistedRetracing(Retracing):
    """Its particles are `(state, noise)`, and its rows are `Held` ones whose `row` is `Planned`.

    At most one particle follows the held path, which is `None` for a free filter.
    """

    first: Guide

    def initial(self, key: PRNGKeyArray, num_particles: int, row: Held) -> tuple[PyTree, Array]:
        return self._guided(key, num_particles, None, self.first, row)

    def move(self, key: PRNGKeyArray, particles: PyTree, row: Held) -> tuple[PyTree, LogWeights]:
        return self._guided(key, len(particles[1]), particles[0], row.row.guide, row)

    def look_ahead(self, particles: PyTree, row: Held) -> LogWeights:
        return twisted.Twisted(self.model, self.first).look_ahead(particles[0], row.row)

    def _guided(
        self, key: PRNGKeyArray, count: int, before: PyTree, guide: Guide, held: Held
    ) -> tuple[PyTree, LogWeights]:
        model, u, size = self.model, held.row.row, len(guide.usual)

        def one(before: PyTree, z: Array) -> tuple[PyTree, Array]:
            x, noise, height = path.step_by(model, guide, before, u, z)
            padded = jnp.pad(noise, (0, noise_width(model) - size))
            return (x, padded), height + path.log_volume(guide, z)

        z = random.normal(key, (size, count))
        if held.state is None:
            return jax.vmap(one, (0, 1))(before, z)
        follows = (jnp.arange(count) == 0) & (held.followers > 0)
        miss = path.miss_of(model, guide, trees.take(before, 0), u)
        centre = guide.steering.noise(miss, jnp.zeros(size))
        own = jnp.linalg.solve(guide.steering.scale, held.state[1][:size] - centre)
        moved, log_weights = jax.vmap(one, (0, 1))(before, jnp.where(follows, own[:, None], z))
        # The state is held too, or chaotic steps would magnify the rounding of the noise.
        kept = jax.vmap(trees.select, (0, None, 0))(follows, held.state, moved)
        return kept, log_weights


def noise_width(model: Model) -> int:
    """The numbers that a particle keeps for each row."""
    return max(traits(model).noise_sizes)


def until(model: Model, rows: Row, end: Int[Any, ""]) -> Row:
    """The table with nothing observed, and no step taken, from row `end` on."""
    within = jnp.arange(rows.t.shape[-1]) < end
    streams = [name for stream in model.streams for name in model.columns_of(stream)]
    blanked = {name: jnp.where(within, rows[name], jnp.nan) for name in streams}
    active = jnp.broadcast_to(within, rows.t.shape) if rows.active is None else rows.active & within
    return dataclasses.replace(rows, columns={**rows.columns, **blanked}, active=active)


def in_two_parts(
    model: Model, rows: Row, kept: Reference, known: Int[Any, ""], horizon: Int[Any, ""]
) -> tuple[TwistedRetracing, twisted.Planned]:
    """The filter and its rows: the `known` ones planned alone, and the rest up to `horizon`."""

    def plan_until(end: Array) -> Plan:
        return twisted.plan_from(model, until(model, rows, end), kept)[0]

    plans = jax.vmap(plan_until)(jnp.stack([known, horizon]))
    early, late = trees.take(plans, 0), trees.take(plans, 1)
    plan = Plan(
        trees.select(known > 0, early.first, late.first),
        trees.select(jnp.arange(1, len(rows.t)) < known, early.later, late.later),
    )
    moves, planned = twisted.by_plan(model, rows, plan)
    return TwistedRetracing(model, moves.first), planned
