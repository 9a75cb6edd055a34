"""Laplace's approximation of the likelihood with the exact Hessian, for maximum likelihood.

The integral is over the noise. Newton's method treats each step as a constraint between states
and noise, so the Hessian is that of the Lagrangian, in which a costate weighs each step's own
curvature. A Riccati pass solves for Newton's step and gives the determinant, in O(rows). Where
noise is additive on the `StateTransform`'s scale, the result equals the approximation over the
states themselves (Kristensen et al. 2016).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ssm_jax.core import dynamics
from ssm_jax.core.laws import Noise
from ssm_jax.core.model import Model
from ssm_jax.core.row import Row
from ssm_jax.filters.gaussian.backward_information import (
    Matrix,
    Vector,
    condition_noise,
    predict_backward,
    transformed_model,
)
from ssm_jax.filters.gaussian.path_proposal import Reference, transform_of
from ssm_jax.numerics import trees
from ssm_jax.numerics.linalg import matmul

_MOST_STEPS = 12
# Under this squared length, a step that has stopped shrinking is put down to rounding.
_ROUNDING = 1e-3


class LaplaceMode(NamedTuple):
    """A mode, and a term for each row. They add up to the log-likelihood, or are not finite."""

    reference: Reference
    costates: Float[Array, "rows state"]
    terms: Float[Array, " rows"]


def guess_at(reference: Reference) -> LaplaceMode:
    """A start of which only the path is known. Its first step is a Gauss-Newton one."""
    return LaplaceMode(reference, 0 * reference.states, 0 * reference.states[..., 0])


class _Local(NamedTuple):
    """The second-order expansion of one row.

    `gradient` and `curvature` are with respect to the previous state and the noise, concatenated.
    """

    log_joint: Float[Array, ""]
    gap: Vector
    jacobian: Matrix
    gradient: Vector
    curvature: Matrix
    observed_gradient: Vector
    observed_curvature: Matrix


class _Rule(NamedTuple):
    """The noise changes by `shift - gain @ (the change in the state before)`.

    This row and the later ones are `gradient @ d - d @ curvature @ d / 2` in the change `d` of its
    state.
    """

    shift: Vector
    gain: Matrix
    gradient: Vector
    curvature: Matrix
    log_volume: Float[Array, ""]


def _expand(
    step: Callable, observe: Callable, before: Vector, noise: Vector, state: Vector, costate: Vector
) -> _Local:
    def own(joined: Vector) -> tuple[Vector, Array]:
        return step(*trees.split(joined, [len(before), len(noise)]))

    def slopes(joined: Vector) -> tuple[tuple, tuple]:
        values, back = jax.vjp(own, joined)
        return (back((costate, jnp.ones_like(values[1])))[0], *values), values

    def seen_slope(x: Vector) -> tuple[Vector, tuple]:
        value, slope = jax.value_and_grad(observe)(x)
        return slope, (value, slope)

    joined = jnp.concatenate([before, noise])
    (hessian, jacobian, gradient), (moved, log_joint) = jax.jacfwd(slopes, has_aux=True)(joined)
    seen_hessian, (seen, observed_gradient) = jax.jacfwd(seen_slope, has_aux=True)(state)
    gap = moved - state
    log_joint += seen + jnp.sum(costate * gap)
    return _Local(log_joint, gap, jacobian, gradient, -hessian, observed_gradient, -seen_hessian)


def _eliminate(later: tuple[Vector, Matrix], row: _Local) -> tuple[tuple[Vector, Matrix], _Rule]:
    """The backward information step, plus what the row's own slope and curvature add to it."""
    size = len(row.gap)
    gradient, curvature = later[0] + row.observed_gradient, later[1] + row.observed_curvature
    carry, loading = row.jacobian[:, :size], row.jacobian[:, size:]
    (shift, gain, scale), *message = condition_noise(
        curvature, gradient, loading, prior=row.curvature[size:, size:]
    )
    earlier_curvature, earlier_gradient = predict_backward(message[0], message[1], row.gap, carry)
    covariance, cross = matmul(scale, scale.T), row.curvature[size:, :size]
    shift += matmul(covariance, row.gradient[size:]) - matmul(gain, row.gap)
    carried = matmul(gain, carry)
    gain = carried + matmul(covariance, cross)
    earlier_gradient += (
        row.gradient[:size] - matmul(cross.T, shift) - matmul(carried.T, row.gradient[size:])
    )
    earlier_curvature += (
        row.curvature[:size, :size] - matmul(cross.T, gain) - matmul(carried.T, cross)
    )
    rule = _Rule(shift, gain, gradient, curvature, jnp.log(jnp.diagonal(scale)).sum())
    return (earlier_gradient, earlier_curvature), rule


def _follow(before: Vector, inputs: tuple[_Local, _Rule]) -> tuple[Vector, tuple[Vector, Vector]]:
    row, rule = inputs
    noise = rule.shift - matmul(rule.gain, before)
    state = row.gap + matmul(row.jacobian, jnp.concatenate([before, noise]))
    return state, (state, noise)


def _newton(model: Model, rows: Row, old: LaplaceMode) -> tuple[LaplaceMode, Float[Array, ""]]:
    """The next reference and costates, with the terms at the old; and the step's squared length."""
    at, costates, _ = old
    transform = transform_of(model)
    observe, nothing = transformed_model(model, transform)[2], jnp.zeros_like(at.states[0])

    def expand(u: Row, before: Vector | None, *rest: Vector) -> _Local:
        def step(x: Vector, noise: Vector) -> tuple[Vector, Array]:
            if before is None:
                moved, log_joint = dynamics.begin_with_density(model, u, noise)
            else:
                moved, pinned = dynamics.advance(model, transform.to_state(x), u, Noise(noise))
                log_joint = pinned - 0.5 * jnp.sum(noise * noise)
            return transform.to_vector(moved), log_joint

        return _expand(step, lambda x: observe(x, u), nothing if before is None else before, *rest)

    first = expand(trees.take(rows, 0), None, at.first_noise, at.states[0], costates[0])
    later = jax.vmap(expand)(
        trees.take(rows, slice(1, None)), at.states[:-1], at.noise, at.states[1:], costates[1:]
    )
    message, rules = jax.lax.scan(
        _eliminate, (nothing, jnp.zeros_like(first.observed_curvature)), later, reverse=True
    )
    first_rule = _eliminate(message, first)[1]
    change, (_, first_noise) = _follow(nothing, (first, first_rule))
    changes, noise = jax.lax.scan(_follow, change, (later, rules))[1]

    def by_row(row: _Local, rule: _Rule) -> tuple[Array, ...]:
        return (
            row.log_joint + rule.log_volume,
            rule.gradient,
            rule.curvature,
            row.observed_curvature,
        )

    terms, gradients, curvatures, seen = trees.prepend(
        by_row(first, first_rule), by_row(later, rules)
    )
    changes = trees.prepend(change, changes)
    length = jnp.sum(jnp.abs(changes * jax.vmap(matmul)(seen, changes)))
    length += jnp.sum(first_noise**2) + jnp.sum(noise**2)
    moved = Reference(at.states + changes, at.first_noise + first_noise, at.noise + noise)
    return LaplaceMode(moved, gradients - jax.vmap(matmul)(curvatures, changes), terms), length


def mode_near(model: Model, rows: Row, start: LaplaceMode) -> LaplaceMode:
    """Undamped Newton steps, to the precision that differences in the parameters need.

    The terms are not finite if the steps do not settle at a maximum. It has no gradient.
    """
    # The terms' error is first order in the last step, and the costates' in the step before.
    tolerance = 1e-18 if start.terms.dtype == jnp.float64 else 1e-9

    def improve(carry: tuple) -> tuple:
        peak, length, _, number = carry
        return *_newton(model, rows, peak), length, number + 1

    def is_settled(length: Array, before: Array) -> Array:
        converged = (length < tolerance) & (before < _ROUNDING)
        return converged | ((length < _ROUNDING) & (length > 0.5 * before))

    def unfinished(carry: tuple) -> Array:
        _, length, before, number = carry
        return ~is_settled(length, before) & ~jnp.isnan(length) & (number < _MOST_STEPS)

    far = jnp.full((), jnp.inf, float)
    peak, length, before, _ = jax.lax.while_loop(
        unfinished, improve, (start, far, far, jnp.int32(0))
    )
    return peak._replace(terms=jnp.where(is_settled(length, before), peak.terms, -jnp.inf))
