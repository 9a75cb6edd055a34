"""Particle-MALA and Particle-mGRAD (Corenflos & Finke 2024), for paths of a large state.

Conditional SMC proposes from the process, and in many dimensions no such draw can rival the
reference. These kernels scatter the particles about the reference instead. With `s` half the row's
step size, and `z` the reference in `LocalCoordinates`, a row draws

    centre ~ N(z + s gradient(z), s)
    z[n]   ~ N(z[n]; centre, s) N(z[n]; mean[n], variance[n]), normalised.

For mGRAD the second factor is the step from particle n's parent, and the gradient is that of
`log g(y | z)`. For MALA the factor is flat, and the gradient is that of `log f + log g`.

A particle's weight is `f g`, times the density that the others would have had if it were the
reference, with the centre integrated out. The reference's parent is drawn before the centre, so
ancestor sampling needs no change, and serves deterministic parts too.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int32, PRNGKeyArray, PyTree

from ssm_jax.core import dynamics, laws
from ssm_jax.core.row import Row
from ssm_jax.errors import ModelError
from ssm_jax.filters.gaussian.linearise import Vector
from ssm_jax.filters.particle import local_coordinates
from ssm_jax.filters.particle.bootstrap import Bootstrap
from ssm_jax.filters.particle.deterministic_parts import with_random_parts
from ssm_jax.filters.particle.feynman_kac import FeynmanKac, LogWeights
from ssm_jax.filters.particle.guided import Guided
from ssm_jax.filters.particle.local_coordinates import LocalCoordinates
from ssm_jax.numerics import random, trees

ByParticle = Float[Array, "particles size"]
Scalar = Float[Array, ""]

# In sds of the centre. Uncut, a path in a steep tail would overshoot for ever.
_LONGEST_DRIFT = 4.0


class LocalRows(NamedTuple):
    """The model's rows, each with its step size and any coordinates of the step into it."""

    row: Any
    step_size: Float[Array, "*rows"]
    coords: LocalCoordinates | None = None


class Local(FeynmanKac):
    """`model` over `LocalRows`, whose conditional filter is Particle-MALA.

    It needs only `log_density`, and takes every number of a particle for a real coordinate.
    """

    model: FeynmanKac

    def initial(
        self, key: PRNGKeyArray, num_particles: int, row: LocalRows
    ) -> tuple[PyTree, LogWeights]:
        return self.model.initial(key, num_particles, row.row)

    def move(
        self, key: PRNGKeyArray, particles: PyTree, row: LocalRows
    ) -> tuple[PyTree, LogWeights]:
        return self.model.move(key, particles, row.row)

    def draw_parent(
        self,
        key: PRNGKeyArray,
        parents: PyTree,
        log_weights: LogWeights,
        rows: LocalRows,
        path: PyTree,
        number: Int32[Array, ""],
    ) -> Int32[Array, ""]:
        return self.model.draw_parent(key, parents, log_weights, rows.row, path, number)

    def move_given(
        self,
        key: PRNGKeyArray,
        previous: PyTree,
        row: LocalRows,
        reference: PyTree,
        is_held: Bool[Array, " particles"],
    ) -> tuple[PyTree, LogWeights]:
        """Particle 0, and no other, must be held."""
        width, count = jnp.sqrt(row.step_size / 2), len(is_held)

        def evaluate(z: Vector, parent: PyTree) -> tuple[PyTree, Scalar, Vector]:
            """The particle at `z`, its log-density, and the centre's drift from it in its sds."""
            gradient, (x, log_density) = jax.grad(self._at, has_aux=True)(z, parent, row, reference)
            drift = jnp.clip(jnp.nan_to_num(width * gradient), -_LONGEST_DRIFT, _LONGEST_DRIFT)
            return x, log_density, drift

        def proposal(parent: PyTree) -> tuple[Vector, Vector]:
            """A particle's mean, and its variance over `s`, which is also the centre's share."""
            if (moments := self._moments(parent, row, reference)) is None:
                return centre, jnp.ones_like(centre)
            mean, gain = moments[0], moments[1] / (moments[1] + width**2)
            is_proper = jnp.isfinite(mean) & (gain > 0)
            gain = jnp.where(is_proper, gain, 1.0)
            return centre + (1 - gain) * jnp.where(is_proper, mean - centre, 0.0), gain

        own = self._coordinates(reference, own_parent := trees.take(previous, 0), row)
        noise = random.normal(key, (count, len(own)))
        centre = own + width * (evaluate(own, own_parent)[2] + noise[0])
        means, gains = jax.vmap(proposal, axis_size=count)(previous)
        sds = width * jnp.sqrt(gains)
        z = jnp.where(is_held[:, None], own, means + sds * noise)
        noise = jnp.where(is_held[:, None], (own - means) / sds, noise)
        particles, log_weights, drifts = jax.vmap(evaluate)(z, previous)
        log_weights += _log_others((z - centre) / width + drifts, noise, gains)
        # A reference on a point mass, or on the edge of its support, has no neighbours to go to.
        stays = ~(log_weights[0] < jnp.inf) | ~jnp.isfinite(log_weights).any()
        log_weights = jnp.where(stays, jnp.where(is_held, 0.0, -jnp.inf), log_weights)
        finish = jax.vmap(self._finished, (0, 0, 0, 0, None, None))
        return finish(particles, log_weights, previous, is_held, row, reference)

    def _coordinates(self, x: PyTree, parent: PyTree, row: LocalRows) -> Vector:
        return trees.flatten(x)

    def _at(
        self, z: Vector, parent: PyTree, row: LocalRows, like: PyTree
    ) -> tuple[Scalar, tuple[PyTree, Scalar]]:
        """What the gradient is taken of, and the particle at `z` with the log-density of `z`."""
        x = trees.unflatten(z, like)
        log_density = self.model.log_density(parent, x, row.row)
        return log_density, (x, log_density)

    def _moments(
        self, parent: PyTree, row: LocalRows, like: PyTree
    ) -> tuple[Vector, Vector] | None:
        """The mean and variance of the normal factor of a proposal, if it has one."""
        return None

    def _finished(
        self,
        x: PyTree,
        log_weight: Scalar,
        parent: PyTree,
        is_held: Array,
        row: LocalRows,
        reference: PyTree,
    ) -> tuple[PyTree, Scalar]:
        return x, log_weight


class LocalStates(Local):
    """`Local` for the states of an `ssm.Model`, of which it moves the random parts.

    It is Particle-mGRAD wherever the coordinates have moments.
    """

    model: Bootstrap | Guided
    first: LocalCoordinates

    def _law(self, parent: PyTree, row: LocalRows) -> tuple[laws.Law, LocalCoordinates]:
        if parent is None:
            return self.model.model.process.initial(row.row), self.first
        assert row.coords is not None
        return dynamics.step_law(self.model.model, parent, row.row), row.coords

    def _coordinates(self, x: PyTree, parent: PyTree, row: LocalRows) -> Vector:
        law, coords = self._law(parent, row)
        return coords.from_state(law, x)

    def _at(
        self, z: Vector, parent: PyTree, row: LocalRows, like: PyTree
    ) -> tuple[Scalar, tuple[PyTree, Scalar]]:
        law, coords = self._law(parent, row)
        x, log_jacobian = coords.to_state(law, z, like)
        log_density = self.model.log_density(parent, x, row.row) + log_jacobian
        if coords.has_moments:
            return dynamics.observation_log_density(self.model.model, x, row.row), (x, log_density)
        return log_density, (x, log_density)

    def _moments(
        self, parent: PyTree, row: LocalRows, like: PyTree
    ) -> tuple[Vector, Vector] | None:
        law, coords = self._law(parent, row)
        return coords.moments(law, like) if coords.has_moments else None

    def _finished(
        self,
        x: PyTree,
        log_weight: Scalar,
        parent: PyTree,
        is_held: Array,
        row: LocalRows,
        reference: PyTree,
    ) -> tuple[PyTree, Scalar]:
        # The way to its coordinates and back has rounded the reference.
        x = trees.select(is_held, with_random_parts(self._law(parent, row)[0], reference), x)
        u: Row = row.row
        x = x if parent is None else dynamics.finish_step(x, parent, u)
        return x, log_weight if u.active is None else jnp.where(u.active, log_weight, 0.0)


def _log_others(aims: ByParticle, noise: ByParticle, gains: ByParticle) -> LogWeights:
    """For each particle as the reference, the log-density of the rest, up to a constant.

    Measure any centre `c` from the one drawn, in its sds. Particle `n` as the reference would draw
    it from `N(aims[n], 1)`, and as one of the rest has the noise `noise[n] - sqrt(gains[n]) c`.
    This is the normal integral over `c`, whose terms are of order 1, so float32 holds them.
    """
    pulls = jnp.sqrt(gains) * noise
    precision, slope = 1 + gains.sum(axis=0) - gains, aims + pulls.sum(axis=0) - pulls
    return jnp.sum(slope**2 / precision - aims**2 + noise**2 + jnp.log(gains / precision), 1) / 2


def localised(
    moves: FeynmanKac,
    rows: Any,
    path: PyTree,
    step_sizes: Float[ArrayLike, " rows"],
    is_mgrad: bool,
) -> tuple[Local, LocalRows]:
    """The model and rows for which `conditional_smc` is Particle-MALA or Particle-mGRAD."""
    step_sizes, reason = jnp.asarray(step_sizes, float), None
    if isinstance(moves, Bootstrap | Guided):
        if not (reason := local_coordinates.obstacle(moves.model, is_mgrad)):
            first, later = local_coordinates.for_rows(moves.model, rows, is_mgrad)
            return LocalStates(moves, first), LocalRows(rows, step_sizes, later)
    elif is_mgrad:
        reason = f"it needs the steps of an ssm.Model, not those of {type(moves).__name__}"
    elif not all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in jax.tree.leaves(path)):
        reason = "the particles hold integers, which have no gradient"
    if reason:
        raise ModelError(f"Particle-{'mGRAD' if is_mgrad else 'MALA'} cannot be used: {reason}.")
    return Local(moves), LocalRows(rows, step_sizes)
