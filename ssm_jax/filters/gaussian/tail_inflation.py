"""Inflates a Gaussian path proposal's variance at the rows where the posterior has heavier tails.

The curvature at the mode understates the spread beside a floor and under Student-t errors. The
importance weights would then have so long a tail that most runs underestimate the likelihood, and
yet agree with each other.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ssm_jax.core.model import Model
from ssm_jax.core.row import Row
from ssm_jax.filters.gaussian import path_proposal
from ssm_jax.filters.gaussian.backward_information import Vector
from ssm_jax.filters.gaussian.path_proposal import Guide, PathProposal, Reference
from ssm_jax.numerics import trees
from ssm_jax.numerics.linalg import matmul

# Where a row's density is probed along each axis of its noise, in the proposal's sds.
_PROBES = (-20, -14, -10, -7, -5, -3.5, -2.5, -1.5, -0.5, 0.5, 1.5, 2.5, 3.5, 5, 7, 10, 14, 20)
_FACTORS = (1.0, 1.2, 1.5, 2.0, 3.0, 5.0, 8.0)
# This far under the top of the log-density there is too little mass to be worth covering.
_NEGLIGIBLE = 9.0


def log_look_ahead(model: Model, guide: Guide, before: PyTree, u: Row) -> Float[Array, ""]:
    """The approximate log-density of the data from row `u` on, up to a constant."""
    residual = path_proposal.residual_of(model, guide, before, u)
    later = matmul((guide.gradient - 0.5 * matmul(guide.precision, residual))[None], residual)[0]
    return later + path_proposal.pinned_density(model, before, u) if model.exact_streams else later


def widened(model: Model, rows: Row, proposal: PathProposal, reference: Reference) -> PathProposal:
    """The proposal at the scales that minimise its weights' variance. An exact one is unchanged.

    A row is judged by its true step and data, and by the next row's true step.
    """

    def one(guide: Guide, before: PyTree, u: Row, coming: tuple | None) -> Guide:
        scale = guide.noise_law.scale * _factors(model, guide, before, u, coming)
        return guide._replace(noise_law=guide.noise_law._replace(scale=scale))

    if (count := len(rows.t)) == 1:
        return PathProposal(one(proposal.first, None, trees.take(rows, 0), None), proposal.later)
    steps = trees.take(rows, slice(1, None))
    # The last row has no next one, so it is given itself, which then counts for nothing.
    after = np.minimum(np.arange(count), count - 2)
    coming = *trees.take((proposal.later, steps), after), jnp.arange(count) < count - 1
    befores = jax.vmap(path_proposal.transform_of(model).to_state)(reference.states[:-1])
    return PathProposal(
        one(proposal.first, None, trees.take(rows, 0), trees.take(coming, 0)),
        jax.vmap(one)(proposal.later, befores, steps, trees.take(coming, slice(1, None))),
    )


def _factors(
    model: Model, guide: Guide, before: PyTree, u: Row, coming: tuple[Guide, Row, Array] | None
) -> Vector:
    def log_density(z: Array) -> Array:
        x, _, log_joint = path_proposal.step_by(model, guide, before, u, z)
        if coming is not None:
            log_joint += jnp.where(coming[2], log_look_ahead(model, coming[0], x, coming[1]), 0.0)
        return jnp.where(jnp.isfinite(log_joint), log_joint, -jnp.inf)

    size, probes, factors = len(guide.usual), np.array(_PROBES), np.array(_FACTORS)[:, None]
    points = jnp.array(np.eye(size)[:, None] * probes[:, None], float)
    log_joints = jax.vmap(jax.vmap(log_density))(points)
    log_joints -= log_joints.max(axis=1, keepdims=True)
    # The weights' second moment is the integral of the density's square over the proposal's.
    squares = jnp.where(log_joints > -_NEGLIGIBLE, jnp.exp(2 * log_joints), 0.0)
    costs = np.gradient(probes) * factors * np.exp(np.minimum((probes / factors) ** 2 / 2, 60))
    best = jnp.argmin(jnp.sum(squares[:, None] * jnp.array(costs, float), axis=2), axis=1)
    return jnp.array(_FACTORS)[best]
