"""The twisted filter for SMC^2, which stops at a given row and can condition on a trajectory.

It departs from `Twisted` in three ways. Particles take independent noise, since conditional SMC
must have the same distribution as the unconditional filter given one lineage. A particle carries
its noise, since its weight depends on it and a step cannot in general be inverted. And the proposal
for the known rows sees no later data, so that their increments add up to a precise estimate of
their own likelihood.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray, PyTree

from ssm_jax.core.model import Model
from ssm_jax.core.row import Row
from ssm_jax.core.traits import traits
from ssm_jax.filters.gaussian import path_proposal
from ssm_jax.filters.gaussian.path_proposal import Guide, PathProposal, Reference
from ssm_jax.filters.particle import twisted
from ssm_jax.filters.particle.feynman_kac import FeynmanKac, LogWeights
from ssm_jax.filters.particle.twisted import GuidedRows
from ssm_jax.numerics import random, trees


class ConditionalTwisted(FeynmanKac):
    """A twisted filter over `GuidedRows`, whose particles are `(state, noise)`.

    At most one particle can be held to a reference.
    """

    model: Model
    first: Guide

    def initial(
        self, key: PRNGKeyArray, num_particles: int, row: GuidedRows
    ) -> tuple[PyTree, LogWeights]:
        return self.move_given(key, None, row, None, jnp.zeros(num_particles, bool))

    def move(
        self, key: PRNGKeyArray, particles: PyTree, row: GuidedRows
    ) -> tuple[PyTree, LogWeights]:
        return self.move_given(key, particles, row, None, jnp.zeros(len(particles[1]), bool))

    def look_ahead(self, particles: PyTree, row: GuidedRows) -> LogWeights:
        return twisted.Twisted(self.model, self.first).look_ahead(particles[0], row)

    def move_given(
        self,
        key: PRNGKeyArray,
        previous: PyTree,
        row: GuidedRows,
        reference: PyTree,
        is_held: Array,
    ) -> tuple[PyTree, LogWeights]:
        guide, before = (self.first, None) if previous is None else (row.guide, previous[0])
        model, u, size = self.model, row.row, len(guide.usual)

        def one(before: PyTree, z: Array) -> tuple[PyTree, Array]:
            x, noise, log_joint = path_proposal.step_by(model, guide, before, u, z)
            padded = jnp.pad(noise, (0, noise_width(model) - size))
            return (x, padded), log_joint + path_proposal.log_volume(guide, z)

        z = random.normal(key, (size, len(is_held)))
        if reference is None:
            return jax.vmap(one, (0, 1))(before, z)
        residual = path_proposal.residual_of(model, guide, trees.take(before, 0), u)
        centre = guide.noise_law.noise(residual, jnp.zeros(size))
        own = jnp.linalg.solve(guide.noise_law.scale, reference[1][:size] - centre)
        moved, log_weights = jax.vmap(one, (0, 1))(before, jnp.where(is_held, own[:, None], z))
        # The state is held too, or chaotic steps would magnify the rounding of the noise.
        return jax.vmap(trees.select, (0, None, 0))(is_held, reference, moved), log_weights

    def path_of(self, key: PRNGKeyArray, lineage: PyTree, rows: GuidedRows) -> PyTree:
        return lineage[0]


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
) -> tuple[ConditionalTwisted, GuidedRows]:
    """The filter and its rows: the `known` ones twisted alone, and the rest up to `horizon`."""

    def proposal_until(end: Array) -> PathProposal:
        return twisted.proposal_from(model, until(model, rows, end), kept)[0]

    proposals = jax.vmap(proposal_until)(jnp.stack([known, horizon]))
    early, late = trees.take(proposals, 0), trees.take(proposals, 1)
    proposal = PathProposal(
        trees.select(known > 0, early.first, late.first),
        trees.select(jnp.arange(1, len(rows.t)) < known, early.later, late.later),
    )
    moves, guided_rows = twisted.from_proposal(model, rows, proposal)
    return ConditionalTwisted(model, moves.first), guided_rows
