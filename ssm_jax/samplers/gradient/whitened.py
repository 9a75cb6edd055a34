"""A non-centred parameterisation for HMC, in which the path is nearly standard normal.

Sampling the states themselves fails when process noise is small, and sampling the noise fails when
the data are precise. Here each step's noise is instead shifted and scaled to its distribution given
the state before and all later data:

    noise[t] = shift[t] - gain[t] @ miss[t] + scale[t] @ z[t]

`residual` is how far the step would land from a reference path. The rest comes from a backward
information filter on the model linearised about that path, redone for each value of the
parameters. The true model takes the steps, so the approximation affects speed and never the
posterior. For a linear Gaussian model `z` is exactly standard normal. The idea is that of Kleppe
(2019) and Osmundsen, Kleppe & Liesenfeld (2021), applied to the noise so that it needs no
transition density and allows deterministic parts.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ssm_jax.core import dynamics
from ssm_jax.core.laws import Noise
from ssm_jax.core.model import Model
from ssm_jax.core.parameters import Params
from ssm_jax.core.row import Row
from ssm_jax.core.state_transform import StateTransform
from ssm_jax.core.traits import traits
from ssm_jax.filters.gaussian.backward_information import (
    Matrix,
    NoiseLaw,
    Vector,
    condition_noise,
    finite,
    flat_at,
    predict_backward,
    transformed_model,
)
from ssm_jax.filters.particle.genealogy import Trajectory
from ssm_jax.numerics import random, trees
from ssm_jax.numerics.linalg import inverse_cholesky, linearised, matmul
from ssm_jax.samplers.gradient.target import Position, Target, site_shape

# Redoing a row's few operations for the gradient is cheaper, to run and to compile, than storing
# each intermediate value.
_recomputed = functools.partial(jax.checkpoint, prevent_cse=False)


class Reference(NamedTuple):
    """The path that one site's model is linearised about, in `StateTransform` coordinates.

    `curvature` is minus the Hessian of each row's observation log-density, made positive
    semi-definite; `diagonal` is that Hessian's own diagonal.
    """

    states: Float[Array, "rows state"]
    first_noise: Float[Array, " initial_noise"]
    noise: Float[Array, "steps noise"]
    curvature: Float[Array, "rows state state"]
    diagonal: Float[Array, "rows state"]


class Whitened(Target):
    """The posterior of a smooth model. With no `reference`, `z` is the model's own noise."""

    reference: Reference | None = None

    @property
    def latent_size(self) -> int:
        first, later = traits(self.model).noise_sizes
        return math.prod(site_shape(self.model)) * (first + later * (self.rows.t.shape[-1] - 1))

    @property
    def correlated_size(self) -> int:
        return self.size if self.reference is None else self.model.space.size

    def unroll(self, params: Params, latent: Position) -> tuple[Trajectory, Float[Array, ""]]:
        """The path with the log-likelihood of each row, and the log prior of `latent`."""
        sites = site_shape(self.model)
        latent = latent.reshape(*sites, len(latent) // math.prod(sites))
        trajectory, log_prior = dynamics.over_sites(
            _unroll, self.model, params, self.rows, self.reference, latent
        )
        return trajectory, jnp.sum(log_prior)

    def log_conditional(self, params: Params, latent: Position) -> Float[Array, ""]:
        trajectory, log_prior = self.unroll(params, latent)
        return log_prior + jnp.sum(trajectory.increments)

    def path(self, params: Params, latent: Position, key: PRNGKeyArray) -> PyTree:
        return self.unroll(params, latent)[0].path

    def latent_near(self, params: Params, path: PyTree, key: PRNGKeyArray) -> Position:
        return 0.5 * random.normal(key, (self.latent_size,))

    def untuned(self) -> Self:
        return dataclasses.replace(self, reference=None)

    def retuned(self, position: Position, paths: PyTree) -> Self:
        if not traits(self.model).noise_sizes[1]:
            return self
        if self.model.num_sites:
            paths = jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), paths)
        params = self.split(position)[0]
        reference = dynamics.over_sites(_reference, self.model, params, self.rows, paths)
        return dataclasses.replace(self, reference=reference)


def _reference(model: Model, rows: Row, paths: PyTree) -> Reference:
    transform, sizes = StateTransform(model), traits(model).noise_sizes
    begin, advance, observe = transformed_model(model, transform)
    states = finite(jnp.nanmean(jax.vmap(jax.vmap(transform.to_vector))(paths), axis=0))

    def noise_towards(goal: Vector, function: Callable[[Vector], Vector], size: int) -> Vector:
        def gauss_newton(_: int, noise: Vector) -> Vector:
            value, slope = linearised(function, noise)
            normal = matmul(slope.T, slope)
            whiten = inverse_cholesky(normal + jnp.diag(1e-3 * jnp.diag(normal) + 1e-30))
            step = matmul(whiten.T, matmul(whiten, matmul(slope.T, goal - value)))
            return jnp.clip(noise + jnp.clip(finite(step), -1.5, 1.5), -4.5, 4.5)

        return jax.lax.fori_loop(0, 6, gauss_newton, jnp.zeros(size)) if size else jnp.zeros(0)

    first = noise_towards(states[0], lambda e: begin(e, trees.take(rows, 0)), sizes[0])
    later = jax.vmap(lambda a, b, u: noise_towards(b, lambda e: advance(e, a, u), sizes[1]))(
        states[:-1], states[1:], trees.take(rows, slice(1, None))
    )
    hessians = finite(jax.vmap(jax.hessian(observe))(states, rows))
    diagonal = jnp.diagonal(hessians, axis1=1, axis2=2)
    if states.shape[1] == 1:
        return Reference(states, first, later, jnp.abs(hessians), diagonal)
    values, vectors = jnp.linalg.eigh(hessians)
    curvature = jax.vmap(lambda w, v: matmul(v * jnp.abs(w), v.T))(values, vectors)
    return Reference(states, first, later, curvature, diagonal)


def _noise_proposals(model: Model, rows: Row, reference: Reference) -> tuple[tuple, tuple]:
    """The first row's noise law and residual; the later rows' laws, offsets and usual noise."""
    begin, advance, observe = transformed_model(model, StateTransform(model))
    size = reference.noise.shape[1]

    def evidence(state: Vector, u: Row, curvature: Matrix, diagonal: Vector) -> tuple:
        gradient, hessian = linearised(lambda s: jax.grad(observe)(s, u), state)
        # Only the scale of the curvature follows the parameters, which keeps it semi-definite.
        now = jnp.where(diagonal == 0, 1.0, jnp.diag(hessian))
        ratio = now / jnp.where(diagonal == 0, 1.0, diagonal)
        factor = jnp.sqrt(jnp.sqrt(ratio**2 + 1e-12))
        return jnp.outer(factor, factor) * curvature, gradient

    def linear_step(noise: Vector, before: Vector, after: Vector, u: Row) -> tuple:
        value, slope = linearised(
            lambda both: advance(both[:size], both[size:], u), jnp.concatenate([noise, before])
        )
        offset = after + matmul(slope[:, :size], noise)
        return slope[:, :size], slope[:, size:], value - offset, offset

    @_recomputed
    def backward(message: tuple, inputs: tuple) -> tuple[tuple, NoiseLaw]:
        (precision, gradient), (loading, carry, residual) = inputs
        noise_law, precision, gradient = condition_noise(
            message[0] + precision, message[1] + gradient, loading
        )
        return predict_backward(precision, gradient, residual, carry), noise_law

    states, later = reference.states, slice(1, None)
    seen = finite(jax.vmap(evidence)(states, rows, reference.curvature, reference.diagonal))
    *steps, offsets = jax.vmap(linear_step)(
        reference.noise, states[:-1], states[1:], trees.take(rows, later)
    )
    nothing = jax.tree.map(lambda leaf: jnp.zeros_like(leaf[0]), seen)
    message, noise_laws = jax.lax.scan(
        backward, nothing, (trees.take(seen, later), steps), reverse=True
    )
    value, loading = linearised(lambda e: begin(e, trees.take(rows, 0)), reference.first_noise)
    is_flat = flat_at(model, trees.take(rows, 0))
    first = condition_noise(message[0] + seen[0][0], message[1] + seen[1][0], loading, is_flat)[0]
    residual = value - states[0] - matmul(loading, reference.first_noise)
    return (first, residual), (noise_laws, offsets, reference.noise)


def _unroll(
    model: Model, rows: Row, reference: Reference | None, latent: Vector
) -> tuple[Trajectory, Float[Array, ""]]:
    transform, (first_size, size) = StateTransform(model), traits(model).noise_sizes
    first_proposal, later_proposals = (
        (None, None) if reference is None else _noise_proposals(model, rows, reference)
    )

    @_recomputed
    def forward(x: PyTree, inputs: tuple) -> tuple[PyTree, tuple]:
        u, noise, proposal = inputs
        if proposal is not None:
            noise_law, offset, usual_noise = proposal
            usual = dynamics.advance(model, x, u, Noise(usual_noise))[0]
            noise = noise_law.noise(transform.to_vector(usual) - offset, noise)
        x, pinned = dynamics.advance(model, x, u, Noise(noise))
        return x, (x, pinned, noise)

    first_noise, later_noise = trees.split(latent, [first_size, len(latent) - first_size])
    if first_proposal is not None:
        first_noise = first_proposal[0].noise(first_proposal[1], first_noise)
    x, pinned = dynamics.begin(model, trees.take(rows, 0), Noise(first_noise))
    later = trees.take(rows, slice(1, None)), later_noise.reshape(len(rows.t) - 1, size)
    path, later_pinned, noise = jax.lax.scan(forward, x, (*later, later_proposals))[1]
    path, pinned = trees.prepend((x, pinned), (path, later_pinned))
    seen = jax.vmap(lambda x, u: dynamics.observation_log_density(model, x, u))(path, rows)

    squares = jnp.sum(first_noise**2) + jnp.sum(noise**2)
    log_prior = -0.5 * (squares + len(latent) * math.log(2 * math.pi))
    for proposal in filter(None, (first_proposal, later_proposals)):
        log_prior += jnp.sum(jnp.log(jnp.diagonal(proposal[0].scale, axis1=-2, axis2=-1)))
    return Trajectory(path, pinned + seen), log_prior
