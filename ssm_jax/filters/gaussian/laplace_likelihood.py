"""Laplace's approximation of the likelihood with the exact Hessian, and its gradient.

The integral is over the noise. Newton's method treats each step as a constraint between states
and noise, so the Hessian is that of the Lagrangian, in which a costate weighs each step's own
curvature. A Riccati pass solves for Newton's step and gives the determinant, in O(rows). Where
noise is additive on the `StateTransform`'s scale, the result equals the approximation over the
states themselves (Kristensen et al. 2016). The gradient is by the adjoint method, so it costs a
few such passes however many parameters there are.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ssm_jax.core import dynamics
from ssm_jax.core.laws import Noise
from ssm_jax.core.model import Model
from ssm_jax.core.row import Row
from ssm_jax.core.traits import traits
from ssm_jax.errors import ModelError
from ssm_jax.filters.gaussian import path_mode
from ssm_jax.filters.gaussian.backward_information import Matrix, Vector
from ssm_jax.filters.gaussian.path_proposal import Reference, obstacle, transform_of
from ssm_jax.numerics import random, single_kernel, trees
from ssm_jax.numerics.linalg import inverse_cholesky, matmul, stored

_MOST_STEPS = 12
# Under this squared length, a step that has stopped shrinking is put down to rounding.
_ROUNDING = 1e-3


class LaplaceMode(NamedTuple):
    """A mode, and a term for each row. They add up to the log-likelihood, or are not finite."""

    reference: Reference
    costates: Float[Array, "rows state"]
    terms: Float[Array, " rows"]


def laplace_log_likelihood(model: Model, rows: Row, key: random.KeyLike = 0) -> Float[Array, ""]:
    """Laplace's approximation of `log p(y)`, which `ssm.mle(..., "laplace")` maximises.

    With `e` the standard normal noise of the whole path, `e*` its mode given the data, and `H`
    minus the Hessian of `log p(e, y)` there (Kristensen et al. 2016), it is

        log p(e*, y) - log det(H / 2 pi) / 2.

    That is exact for a linear Gaussian model, and -inf if no mode is found. It has a gradient in
    the model's numbers and in the rows. A second derivative is refused: take differences of
    gradients, in float64.

    Args:
        model: A model whose step is a smooth function of normal noise.
        rows: From `rows_of`.
        key: For the small particle filter whose path starts the search. It matters only if there
            are several modes.
    """
    if why := obstacle(traits(model)):
        raise ModelError(
            f"Laplace's approximation cannot serve {type(model.process).__name__}: {why}. Use a "
            "particle filter."
        )
    frozen = trees.stop_gradient((model, rows))
    start = guess_from(*frozen, path_mode.bootstrap_start(*frozen, random.as_key(key)))
    return differentiable(model, rows, *mode_near(*frozen, start))


def guess_from(model: Model, rows: Row, start: Reference) -> LaplaceMode:
    """A start for `mode_near`, by damped steps from a path that may be far from any mode."""
    return guess_at(path_mode.find_mode(model, rows, start, 1e-3).reference)


def guess_at(reference: Reference) -> LaplaceMode:
    """A start of which only the path is known. Its first step is a Gauss-Newton one."""
    return LaplaceMode(reference, 0 * reference.states, 0 * reference.states[..., 0])


class _Point(NamedTuple):
    """One row's unknowns. `source` is the previous state and then the noise.

    The first row's source is the initial noise alone. Idle standard normal numbers pad every
    source to one length.
    """

    source: Vector
    state: Vector
    costate: Vector


class _Slope(NamedTuple):
    """A row's right-hand side for Newton's equations. `gap` is the step's result less the state."""

    source: Vector
    state: Vector
    gap: Vector


class _Factor(NamedTuple):
    """A row of the factored Hessian.

    Given a change `d` in the previous state, the noise changes by `-gain @ d` and has the precision
    `inverse(whiten.T @ whiten)`. `curvature` is that of this row and all later ones in its state.
    """

    jacobian: Matrix
    gain: Matrix
    whiten: Matrix
    curvature: Matrix


class Hessian(NamedTuple):
    """Minus the Hessian in the noise, factored. `whiten` is for the start of the first source."""

    whiten: Matrix
    rows: _Factor


def _times(a: Matrix, b: Array) -> Array:
    return stored(matmul(a, b))


def _points(mode: LaplaceMode) -> _Point:
    states, first_noise, noise = mode.reference
    first, later = first_noise[None], jnp.hstack([states[:-1], noise])
    size = max(len(first_noise), later.shape[1])
    sources = [jnp.pad(each, ((0, 0), (0, size - each.shape[1]))) for each in (first, later)]
    return _Point(jnp.vstack(sources), states, mode.costates)


def _over_steps(function: Callable, *inputs: PyTree) -> PyTree:
    """`function(is_first, *inputs)` at every row."""
    first, later = (trees.take(inputs, index) for index in (0, slice(1, None)))
    return trees.prepend(
        single_kernel.call(functools.partial(function, True), *first),
        single_kernel.mapped(functools.partial(function, False), *later),
    )


def _move(model: Model, is_first: bool, u: Row, source: Vector) -> tuple[Vector, Float[Array, ""]]:
    """The state that a source leads to, and the log-density of its noise and of exact data."""
    transform, found = transform_of(model), traits(model)
    if is_first:
        noise, idle = jnp.split(source, [found.noise_sizes[0]])
        moved, log_joint = dynamics.begin_with_density(model, u, noise)
    else:
        ends = found.state_size, found.state_size + found.noise_sizes[1]
        before, noise, idle = jnp.split(source, ends)
        moved, pinned = dynamics.advance(model, transform.to_state(before), u, Noise(noise))
        log_joint = pinned - 0.5 * jnp.sum(noise * noise)
    return transform.to_vector(moved), log_joint - 0.5 * sum(x * x for x in idle)


def _observe(model: Model, u: Row, state: Vector) -> Float[Array, ""]:
    return dynamics.observation_log_density(model, transform_of(model).to_state(state), u)


def _expand_step(model: Model, is_first: bool, u: Row, at: _Point) -> tuple[Array, ...]:
    """`_move`'s results, their derivatives in the source, and the Lagrangian's curvature in it."""

    def slopes(source: Vector) -> tuple[tuple, tuple]:
        values, back = jax.vjp(functools.partial(_move, model, is_first, u), source)
        return (*values, -back((at.costate, jnp.ones_like(values[1])))[0]), values

    derivatives, values = jax.jacfwd(slopes, has_aux=True)(at.source)
    return *values, *derivatives


def _expand_observed(model: Model, u: Row, state: Vector) -> tuple[Array, Vector, Matrix]:
    """The observations' log-density, with its gradient and curvature in the state."""

    def slope(x: Vector) -> tuple[Vector, tuple]:
        value, gradient = jax.value_and_grad(lambda x: _observe(model, u, x))(x)
        return -gradient, (value, gradient)

    curvature, (value, gradient) = jax.jacfwd(slope, has_aux=True)(state)
    return value, gradient, curvature


def _eliminate(later: Matrix, row: tuple[Matrix, Matrix, Matrix]) -> tuple[Matrix, _Factor]:
    """Integrate out one row's noise, which may interact with the previous state."""
    (jacobian, own, observed), size = row, len(later)
    curvature = later + observed
    of_noise = own[size:] + _times(_times(jacobian[:, size:].T, curvature), jacobian)
    whiten = stored(inverse_cholesky(of_noise[:, size:]))
    gain = _times(whiten.T, _times(whiten, of_noise[:, :size]))
    # In Joseph's form, which keeps its digits where the observations are precise.
    onward = jacobian[:, :size] - _times(jacobian[:, size:], gain)
    cost = own[:, :size] - _times(own[:, size:], gain)
    earlier = (
        _times(onward.T, _times(curvature, onward)) + cost[:size] - _times(gain.T, cost[size:])
    )
    return earlier, _Factor(jacobian, gain, whiten, curvature)


def _factor(jacobians: Array, own: Array, observed: Array) -> Hessian:
    """From each row's Jacobian, its step's own curvature, and its observations' curvature."""
    nothing = jnp.zeros_like(observed[0])
    left, rows = single_kernel.scan(_eliminate, nothing, (jacobians, own, observed), reverse=True)
    return Hessian(single_kernel.call(inverse_cholesky, left), rows)


def _solve(hessian: Hessian, slopes: _Slope) -> _Point:
    """Newton's changes in the sources and the states, and the costates after them."""
    size = len(hessian.whiten)

    def backward(later: Vector, row: tuple[_Factor, _Slope]) -> tuple[Vector, tuple]:
        (jacobian, gain, whiten, curvature), slope = row
        gradient = later + slope.state
        pull = slope.source + _times(jacobian.T, gradient - _times(curvature, slope.gap))
        shift = _times(whiten.T, _times(whiten, pull[size:]))
        return pull[:size] - _times(gain.T, pull[size:]), (shift, gradient)

    def forward(
        before: Vector, row: tuple[_Factor, Vector, Vector, Vector]
    ) -> tuple[Vector, _Point]:
        (jacobian, gain, _, curvature), gap, shift, gradient = row
        source = jnp.concatenate([before, shift - _times(gain, before)])
        state = gap + _times(jacobian, source)
        return state, _Point(source, state, gradient - _times(curvature, state))

    pull, found = single_kernel.scan(
        backward, jnp.zeros(size), (hessian.rows, slopes), reverse=True
    )
    start = _times(hessian.whiten.T, _times(hessian.whiten, pull))
    return single_kernel.scan(forward, start, (hessian.rows, slopes.gap, *found))[1]


def _newton(model: Model, rows: Row, old: LaplaceMode) -> tuple[LaplaceMode, Hessian, Array]:
    """The next reference and costates, with the terms at the old; and the step's squared length."""
    at, (states, first_noise, noise) = _points(old), old.reference
    moved, log_joint, jacobians, gradients, own = _over_steps(
        functools.partial(_expand_step, model), rows, at
    )
    log_density, pulls, observed = single_kernel.mapped(
        functools.partial(_expand_observed, model), rows, states
    )
    hessian = _factor(jacobians, own, observed)
    change = _solve(hessian, _Slope(gradients, pulls, gaps := moved - states))

    def log_volume(whiten: Matrix) -> Array:
        return jnp.log(jnp.diagonal(whiten)).sum()

    def measure(gap: Vector, costate: Vector, whiten: Matrix, observed: Matrix, d: Vector) -> tuple:
        return costate @ gap + log_volume(whiten), jnp.abs(d * _times(observed, d)).sum()

    terms, lengths = single_kernel.mapped(
        measure, gaps, old.costates, hessian.rows.whiten, observed, change.state
    )
    terms += log_joint + log_density + jnp.pad(log_volume(hessian.whiten)[None], (0, len(noise)))
    first_step = change.source[0, : len(first_noise)]
    steps = change.source[1:, states.shape[1] :][:, : noise.shape[1]]
    length = lengths.sum() + jnp.sum(first_step**2) + jnp.sum(steps**2)
    reference = Reference(states + change.state, first_noise + first_step, noise + steps)
    return LaplaceMode(reference, change.costate, terms), hessian, length


def mode_near(model: Model, rows: Row, start: LaplaceMode) -> tuple[LaplaceMode, Hessian]:
    """Undamped Newton steps, to the precision that differences of the gradient need.

    The terms are not finite if the steps do not settle at a maximum. For their gradient, see
    `differentiable`.
    """
    # The terms' error is first order in the last step, and the costates' in the step before.
    tolerance = 1e-18 if start.terms.dtype == jnp.float64 else 1e-9
    newton = jax.jit(functools.partial(_newton, model, rows))

    def improve(carry: tuple) -> tuple:
        peak, _, length, _, number = carry
        return *newton(peak), length, number + 1

    def is_settled(length: Array, before: Array) -> Array:
        converged = (length < tolerance) & (before < _ROUNDING)
        return converged | ((length < _ROUNDING) & (length > 0.5 * before))

    def unfinished(carry: tuple) -> Array:
        *_, length, before, number = carry
        return ~is_settled(length, before) & ~jnp.isnan(length) & (number < _MOST_STEPS)

    far, blank = (
        jnp.full((), jnp.inf, float),
        jax.tree.map(jnp.zeros_like, newton.eval_shape(start)),
    )
    peak, hessian, length, before, _ = jax.lax.while_loop(
        unfinished, improve, (start, blank[1], far, far, jnp.int32(0))
    )
    terms = jnp.where(is_settled(length, before), peak.terms, -jnp.inf)
    return peak._replace(terms=terms), hessian


@eqx.filter_custom_jvp
def differentiable(
    model: Model, rows: Row, mode: LaplaceMode, hessian: Hessian
) -> Float[Array, ""]:
    """The sum of the terms that `mode_near` found, with its gradient in the model and rows."""
    return mode.terms.sum()


@differentiable.def_jvp
def _differentiable_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # The mode is held fixed, so a derivative of this rule would miss how that moves.
    refusal = NotImplementedError(
        "Laplace's approximation has no second derivative here. Take differences of its gradient."
    )
    model, rows, mode, hessian = trees.refusing_derivative(primals, primals, refusal)
    is_free = jax.tree.map(lambda _, tangent: tangent is not None, (model, rows), tangents[:2])
    value = mode.terms.sum()
    slopes = _gradient(model, rows, is_free, _points(mode), hessian)
    pairs = zip(jax.tree.leaves(slopes), jax.tree.leaves(tangents[:2]), strict=True)
    has_mode = jnp.where(jnp.isfinite(value), 1.0, jnp.nan)
    return value, has_mode * sum((jnp.sum(a * b) for a, b in pairs), jnp.zeros(()))


def _covariances(before: Matrix, row: _Factor) -> tuple[Matrix, tuple[Matrix, Matrix, Matrix]]:
    """The slopes of log det(Hessian) in a row's two curvatures, and half that in its Jacobian.

    The first two are the covariances of its source and of its state.
    """
    response = jnp.vstack([jnp.eye(len(before)), -row.gain])
    source = _times(response, _times(before, response.T))
    source += jnp.pad(_times(row.whiten.T, row.whiten), (len(before), 0))
    cross = _times(row.jacobian, source)
    state = _times(cross, row.jacobian.T)
    return state, (source, state, _times(row.curvature, cross))


def _gradient(
    model: Model, rows: Row, is_free: PyTree, at: _Point, hessian: Hessian
) -> tuple[Model, Row]:
    """The gradient in those leaves of `(model, rows)` that `is_free` marks.

    They act on the Lagrangian, on its Hessian, and on that again through the mode.
    """

    def step_volume(is_first: bool, u: Row, at: _Point, *weights: Matrix) -> tuple[PyTree, _Point]:
        def volume(free: PyTree, at: _Point) -> Array:
            moved_model, row = eqx.combine(free, (model, u))
            *_, jacobian, _, own = _expand_step(moved_model, is_first, row, at)
            return -0.5 * jnp.sum(weights[0] * own) - jnp.sum(weights[1] * jacobian)

        return jax.grad(volume, (0, 1))(free_at(u), at)

    def observed_volume(u: Row, state: Vector, weight: Matrix) -> tuple[PyTree, Vector]:
        def volume(free: PyTree, state: Vector) -> Array:
            moved_model, row = eqx.combine(free, (model, u))
            return -0.5 * jnp.sum(weight * _expand_observed(moved_model, row, state)[2])

        return jax.grad(volume, (0, 1))(free_at(u), state)

    def step_lagrangian(is_first: bool, u: Row, at: _Point, adjoint: _Point) -> PyTree:
        def lagrangian(free: PyTree, at: _Point) -> Array:
            moved_model, row = eqx.combine(free, (model, u))
            moved, log_joint = _move(moved_model, is_first, row, at.source)
            return log_joint + jnp.sum(at.costate * moved)

        return _gradient_when_moved(lagrangian, free_at(u), at, adjoint)

    def observed_lagrangian(u: Row, state: Vector, adjoint: Vector) -> PyTree:
        def log_density(free: PyTree, state: Vector) -> Array:
            moved_model, row = eqx.combine(free, (model, u))
            return _observe(moved_model, row, state)

        return _gradient_when_moved(log_density, free_at(u), state, adjoint)

    def free_at(u: Row) -> PyTree:
        return eqx.filter((model, u), is_free)

    start = _times(hessian.whiten.T, hessian.whiten)
    sources, states, crosses = single_kernel.scan(_covariances, start, hessian.rows)[1]
    of_steps, slope = _over_steps(step_volume, rows, at, sources, crosses)
    of_observed, pulls = single_kernel.mapped(observed_volume, rows, at.state, states)
    # The Hessian is symmetric, so one more solve gives the mode's effect for all the parameters.
    adjoint = _solve(hessian, _Slope(slope.source, pulls, slope.costate))
    parts = (
        of_steps,
        of_observed,
        _over_steps(step_lagrangian, rows, at, adjoint),
        single_kernel.mapped(observed_lagrangian, rows, at.state, adjoint.state),
    )
    of_model, of_rows = jax.tree.map(lambda *each: sum(each), *parts)
    return jax.tree.map(lambda by_row: by_row.sum(axis=0), of_model), of_rows


def _gradient_when_moved(function: Callable, params: PyTree, at: PyTree, move: PyTree) -> PyTree:
    """The gradient in `params` of `function(params, at + move)`, to first order in the move."""
    return jax.tree.map(jnp.add, *jax.jvp(lambda x: jax.grad(function)(params, x), (at,), (move,)))
