"""A Gaussian approximation of the whole path given the data, used as an importance proposal.

The parameters are fixed, and there is one site. The model is linearised about a reference path, in
`StateTransform` coordinates, and each row's observation log-density is replaced by a quadratic
(Durbin & Koopman 1997). A backward information filter then gives the distribution of each step's
noise given the previous state and all later data. Working on the noise needs no transition density,
so lags and other deterministic parts need no care, and it stays accurate as process error goes to
0. Paths are drawn by the true model from that noise, and importance weights correct for the
approximation.

The cost is O(rows). A `length` is for a wide batch of paths: the rows after that many only pad the
table, and what is returned for them means nothing. Without one, an accelerator computes everything
but the true model's steps for all rows in parallel, which needs more memory.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ssm_jax.core import dynamics
from ssm_jax.core.laws import Noise
from ssm_jax.core.model import Model
from ssm_jax.core.row import Row
from ssm_jax.core.state_transform import StateTransform
from ssm_jax.core.traits import Traits, traits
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
from ssm_jax.filters.gaussian.kalman_recursions import Element, dot, join
from ssm_jax.filters.gaussian.linearise import Transition
from ssm_jax.numerics import hardware, random, trees, wide_scan
from ssm_jax.numerics.jaxprs import dependence
from ssm_jax.numerics.linalg import linearised, matmul, semidefinite, stored
from ssm_jax.numerics.loops import carries, prefixes, scan_affine, scan_first

# How far one Gauss-Newton step may move a logarithm, or a standard normal number.
_MOST_STEP = 2.0
_SHORT_STATE = 4


class Reference(NamedTuple):
    """A path to linearise about. Its noise need not lead exactly to its states."""

    states: Float[Array, "rows state"]
    first_noise: Float[Array, " initial_noise"]
    noise: Float[Array, "steps noise"]


class Guide(NamedTuple):
    """The proposal for one row's process noise, given the previous state.

    The residual `r` of a previous state is the state that it leads to under the `usual` noise, less
    `offset`. The log-density of this row's data and all later ones is about `gradient @ r - r @
    precision @ r / 2`.
    """

    noise_law: NoiseLaw
    usual: Vector
    offset: Vector
    precision: Matrix
    gradient: Vector


class PathProposal(NamedTuple):
    """The proposal for a whole path: the first row's guide, and the later rows' guides, stacked."""

    first: Guide
    later: Guide


class PathDraw(NamedTuple):
    """A path with its noise, `log p(noise, y)` less its constant, and its log importance weight."""

    path: PyTree
    first_noise: Vector
    noise: Matrix
    log_joint: Float[Array, ""]
    log_weight: Float[Array, ""]


def obstacle(found: Traits) -> str | None:
    """Why a model's path has no normal approximation, as a clause; `None` if it has one."""
    if found.discrete:
        return "its state is discrete, so there are no gradients"
    return None if found.smooth else "its step is not a smooth function of normal noise"


def transform_of(model: Model) -> StateTransform:
    """The coordinates of a `Reference`."""
    return StateTransform(model, logits=True)


def reference_at(model: Model, path: PyTree) -> Reference:
    """A reference through some states, whose noise is not known."""
    states, sizes = finite(jax.vmap(transform_of(model).to_vector)(path)), traits(model).noise_sizes
    return Reference(states, jnp.zeros(sizes[0]), jnp.zeros((len(states) - 1, sizes[1])))


def quadratic(
    log_density: Callable[[Vector], Array], at: Vector, is_undamped: Any = False
) -> tuple[Matrix, Vector]:
    """Minus the Hessian and the gradient. Upward curvature, as at an outlier, counts as none."""
    gradient, hessian = map(stored, finite(linearised(jax.grad(log_density), at)))
    # A slope with no curvature at all leads to a kink, so Fisher's information stands in.
    return jnp.where(
        hessian.any() | is_undamped, semidefinite(-hessian), jnp.outer(gradient, gradient)
    ), gradient


def _sparse_quadratic(
    log_density: Callable[[Vector], Array], at: Vector, is_undamped: Any
) -> tuple[Matrix, Vector]:
    """`quadratic`, in just the coordinates that are read. Most of a large state is lags."""
    bits = dependence.reaching(log_density, at) if len(at) > _SHORT_STATE else -1
    read = np.array([bool(bits >> place & 1) for place in range(len(at))])
    if read.all() or not read.any():
        return quadratic(log_density, at, is_undamped)
    spread = jnp.asarray(np.eye(len(at))[:, read], at.dtype)
    origin = jnp.zeros(read.sum(), at.dtype)
    precision, gradient = quadratic(
        lambda change: log_density(at + matmul(spread, change)), origin, is_undamped
    )
    return matmul(spread, matmul(precision, spread.T)), matmul(spread, gradient)


def pinned_density(model: Model, before: PyTree, u: Row) -> Float[Array, ""]:
    """The log-density of a row's exact observations, given the state one row earlier."""
    zero_noise = Noise(jnp.zeros(traits(model).noise_sizes[1]))
    return dynamics.advance(model, before, u, zero_noise)[1]


def _is_sequential(length: Any) -> bool:
    return length is not None or hardware.is_cpu()


def _steps_in(length: Any) -> Any:
    return None if length is None else length - 1


def _backward(
    model: Model,
    rows: Row,
    reference: Reference,
    length: Any,
    is_undamped: Any = False,
    scan: Callable | None = None,
) -> tuple[PathProposal, tuple[Transition, Transition]]:
    """The proposal, and the linearised steps between the states' errors."""
    transform = transform_of(model)
    begin, advance, observe = transformed_model(model, transform)

    def guide(
        message: tuple, state: Vector, usual: Vector, u: Row, loading: Matrix, is_flat: Any = None
    ) -> Guide:
        precision, gradient = _sparse_quadratic(lambda x: observe(x, u), state, is_undamped)
        noise_law, precision, gradient = condition_noise(
            message[0] + precision, message[1] + gradient, loading, is_flat
        )
        return Guide(noise_law, usual, state + matmul(loading, usual), precision, gradient)

    def later_row(message: tuple, inputs: tuple) -> tuple[tuple, tuple[Guide, Transition]]:
        before, state, usual, u = inputs
        value, loading = linearised(lambda noise: advance(noise, before, u), usual)
        carry = stored(finite(linearised(lambda x: advance(usual, x, u), before)[1]))
        loading = stored(finite(loading))
        own = guide(message, state, usual, u, loading)
        step = Transition(stored(finite(value - own.offset)), carry, loading)
        precision, gradient = predict_backward(own.precision, own.gradient, step.offset, carry)
        if model.exact_streams:
            pinned = quadratic(lambda x: pinned_density(model, transform.to_state(x), u), before)
            precision, gradient = precision + pinned[0], gradient + pinned[1]
        return (precision, gradient), (own, step)

    states, size, first_row = reference.states, reference.states.shape[1], trees.take(rows, 0)
    inputs = states[:-1], states[1:], reference.noise, trees.take(rows, slice(1, None))
    nothing: tuple = jnp.zeros((size, size)), jnp.zeros(size)

    def alone(inputs: tuple) -> Element:
        message, (own, (residual, carry, loading)) = later_row(nothing, inputs)
        shift, gain, scale = (matmul(loading, part) for part in own.noise_law)
        left = jnp.eye(size) - gain
        conditioned = Transition(matmul(left, residual) + shift, matmul(left, carry), scale)
        return Element.of_information(conditioned, *message)

    if scan or _is_sequential(length):
        scan = scan or functools.partial(scan_first, _steps_in(length))
        message, (later, steps) = scan(later_row, nothing, inputs, True)
    else:
        found = jax.vmap(Element.information)(prefixes(join, jax.vmap(alone)(inputs), reverse=True))
        found = trees.concatenate([found, trees.take(nothing, None)])
        message, after = trees.take(found, 0), trees.take(found, slice(1, None))
        later, steps = jax.vmap(later_row)(after, inputs)[1]
    value, loading = finite(linearised(lambda e: begin(e, first_row), reference.first_noise))
    first = guide(
        message, states[0], reference.first_noise, first_row, loading, flat_at(model, first_row)
    )
    return PathProposal(first, later), (
        Transition(value - first.offset, nothing[0], loading),
        steps,
    )


def proposal_at(
    model: Model, rows: Row, reference: Reference, length: Any = None, is_undamped: Any = False
) -> PathProposal:
    """The proposal about a reference path. For a linear Gaussian model it is the exact posterior.

    Where an observation's log-density has no curvature, the squared gradient stands in for it,
    unless the step `is_undamped`.
    """
    return _backward(model, rows, reference, length, is_undamped)[0]


def wide_proposal_at(model: Model, rows: Row, reference: Reference) -> PathProposal:
    """`proposal_at` for a wide batch, with a gradient by the parameters."""
    return _backward(model, rows, reference, None, scan=wide_scan.scan)[0]


def refine(
    model: Model,
    rows: Row,
    reference: Reference,
    steps: Any,
    length: Any = None,
    scan: Callable | None = None,
) -> tuple[PathProposal, Reference]:
    """The proposal and its mode after `steps` Gauss-Newton steps from a reference near the mode.

    Every step costs the same, whatever the parameters, so a batch of them never waits. `steps`
    may be traced, unless the result is differentiated. A `scan` replaces the loops over rows.
    """
    is_real = None if rows.active is None else rows.active[:, None]
    # A state in its own units has no natural step, so its size and its swings set one.
    own_limit = 0.25 * jnp.abs(reference.states) + reference.states.std(axis=0, where=is_real)
    limit = _MOST_STEP + jnp.where(transform_of(model).is_transformed, 0.0, own_limit)

    def propagate(
        error: Vector, inputs: tuple[Guide, Transition]
    ) -> tuple[Vector, tuple[Vector, Vector]]:
        guide, step = inputs
        residual = step.offset + matmul(step.matrix, error)
        noise = guide.noise_law.shift - matmul(guide.noise_law.gain, residual)
        error = residual + matmul(step.factor, noise)
        return error, (
            error,
            guide.usual + jnp.clip(finite(noise - guide.usual), -_MOST_STEP, _MOST_STEP),
        )

    def improve(_: Any, last: tuple[PathProposal, Reference]) -> tuple[PathProposal, Reference]:
        old = last[1]
        proposal, (first_step, later_steps) = _backward(model, rows, old, length, scan=scan)
        error, (_, first_noise) = propagate(
            jnp.zeros_like(old.states[0]), (proposal.first, first_step)
        )
        if scan or _is_sequential(length):
            in_turn = scan or functools.partial(scan_first, _steps_in(length))
            errors, noise = in_turn(propagate, error, (proposal.later, later_steps))[1]
        else:
            errors, noise = scan_affine(propagate, error, (proposal.later, later_steps))
        change = jnp.clip(finite(trees.prepend(error, errors)), -limit, limit)
        return proposal, Reference(old.states + change, first_noise, noise)

    return jax.lax.fori_loop(0, steps, improve, (blank_proposal(reference), reference))


def blank_proposal(reference: Reference) -> PathProposal:
    """Zeros in the shapes of a proposal."""
    size = reference.states.shape[1]

    def guide(usual: Array) -> Guide:
        *rows, noise = usual.shape

        def zeros(*shape: int) -> Array:
            return jnp.zeros((*rows, *shape), usual.dtype)

        noise_law = NoiseLaw(zeros(noise), zeros(noise, size), zeros(noise, noise))
        return Guide(noise_law, zeros(noise), zeros(size), zeros(size, size), zeros(size))

    return PathProposal(guide(reference.first_noise), guide(reference.noise))


def residual_of(model: Model, guide: Guide, before: PyTree, u: Row) -> Vector:
    """A state's `residual`. `before` is the state one row earlier, or `None` at the first row.

    No noise revives an extinct population, so a part that the transform clamps has a residual of 0.
    """
    transform, usual = (
        transform_of(model),
        dynamics.propagate(model, before, u, Noise(guide.usual))[0],
    )
    return jnp.where(transform.is_clamped(usual), 0.0, transform.to_vector(usual) - guide.offset)


def step_by(
    model: Model, guide: Guide, before: PyTree, u: Row, z: Vector
) -> tuple[PyTree, Vector, Float[Array, ""]]:
    """One guided step for standard normal `z`: the state, its noise, and `log p(noise, y[t])`.

    Adding `log_volume(guide, z)` to the last gives the step's log importance weight.
    """
    noise = guide.noise_law.noise(residual_of(model, guide, before, u), z)
    if before is None and traits(model).diffuse:
        x, log_joint = dynamics.begin_with_density(model, u, noise)
        log_joint += dynamics.observation_log_density(model, x, u)
    else:
        x, pinned = dynamics.propagate(model, before, u, Noise(noise))
        log_joint = pinned + dynamics.observation_log_density(model, x, u) - 0.5 * dot(noise, noise)
    return x, noise, jnp.where(jnp.isfinite(trees.flatten(x)).all(), log_joint, -jnp.inf)


def log_volume(guide: Guide, z: Vector) -> Float[Array, ""]:
    """Minus the log-density of the noise that `z` gives, less the same constant."""
    return 0.5 * dot(z, z) + jnp.sum(jnp.log(jnp.diagonal(guide.noise_law.scale)))


def draw_path(
    model: Model, rows: Row, proposal: PathProposal, key: PRNGKeyArray | None, length: Any = None
) -> PathDraw:
    """Draw one whole path from a proposal. Its weight is an unbiased estimate of the likelihood.

    With no key the path is the proposal's centre, and its weight is Laplace's approximation of the
    likelihood, with Gauss-Newton curvature.
    """

    def normal(guide: Guide, number: Any) -> Vector:
        if key is None:
            return jnp.zeros_like(guide.usual)
        return random.normal_at(key, number, jnp.arange(len(guide.usual)))

    def one_row(before: PyTree, guide: Guide, u: Row, z: Vector) -> tuple[PyTree, ...]:
        return *step_by(model, guide, before, u, z), log_volume(guide, z)

    def later_row(carry: tuple, inputs: tuple) -> tuple[tuple, tuple]:
        guide, u, number = inputs
        x, noise, log_joint, volume = one_row(carry[0], guide, u, normal(guide, number))
        return (x, carry[1] + log_joint, carry[2] + volume), (x, noise)

    x, first_noise, *sums = one_row(
        None, proposal.first, trees.take(rows, 0), normal(proposal.first, 0)
    )
    inputs = proposal.later, trees.take(rows, slice(1, None)), jnp.arange(1, len(rows.t))
    if _is_sequential(length):
        (_, log_joint, volume), (path, noise) = scan_first(
            _steps_in(length), later_row, (x, *sums), inputs
        )
    else:
        inputs = *inputs[:2], jax.vmap(normal)(proposal.later, inputs[2])

        def onward(before: PyTree, own: tuple) -> PyTree:
            guide, u, z = own
            noise = guide.noise_law.noise(residual_of(model, guide, before, u), z)
            return dynamics.propagate(model, before, u, Noise(noise))[0]

        path, noise, *terms = jax.vmap(one_row)(carries(onward, x, inputs), *inputs)
        is_real = jnp.arange(1, len(rows.t)) < (len(rows.t) if length is None else length)
        log_joint, volume = (a + b.sum(where=is_real) for a, b in zip(sums, terms, strict=True))
    log_joint, log_weight = (
        jnp.where(jnp.isfinite(total), total, -jnp.inf) for total in (log_joint, log_joint + volume)
    )
    return PathDraw(trees.prepend(x, path), first_noise, noise, log_joint, log_weight)
