"""Solves ODEs and SDEs by Diffrax, under any mode of differentiation. A failure gives NaN.

Diffrax is slow to import, so this module is imported on first use.
"""

import functools
from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from ssm_jax.models.differential import euler_maruyama
from ssm_jax.models.differential.ode_methods import Rodas3, Switching, Tsit5, Vector
from ssm_jax.numerics import trees


def _rate(method: str, elapsed: Array, y: Vector, interval: Any) -> Vector:
    return trees.flatten(interval.evaluate(method, elapsed, y))


def _rate_per_interval(part: Any, y: Vector, interval: Any) -> Vector:
    # On a clock from 0 to 1 the end times are constants, which Diffrax checks with no callback.
    return _rate("vector_field", part * interval.u.dt, y, interval) * interval.u.dt


_VECTOR_FIELD = diffrax.ODETerm(functools.partial(_rate, "vector_field"))
_DRIFT = diffrax.ODETerm(functools.partial(_rate, "drift"))


def _diffusion(elapsed: Any, y: Vector, interval: Any) -> lineax.AbstractLinearOperator:
    spread = interval.evaluate("diffusion", elapsed, y)
    if euler_maruyama.is_partial(x := interval.state(y), spread):
        return lineax.MatrixLinearOperator(euler_maruyama.as_matrix(x, spread))
    if eqx.is_array(spread) and spread.ndim > interval.state(y).ndim:
        return lineax.MatrixLinearOperator(spread)
    return lineax.DiagonalLinearOperator(trees.flatten(spread))


def _ode_solver(process: Any) -> diffrax.AbstractSolver:
    if process.solver == "stiff":
        return Rodas3()
    if process.solver is None:
        return Tsit5() if process.substeps else Switching()
    return process.solver


def _or_nan(y: Vector, succeeded: Array) -> Vector:
    return jnp.where(succeeded & jnp.isfinite(y).all(), y, jnp.nan)


def _through_jacobian(function: Callable[..., Any]) -> Callable[..., Any]:
    """Give a function of arrays derivatives of every order and mode, from forward mode alone.

    A loop of unknown length cannot be run backwards, but a product with its Jacobian can. That
    keeps no record of the steps, so memory does not grow with their number.
    """
    wrapped = jax.custom_jvp(function)

    def rule(primals: tuple, tangents: tuple) -> tuple:
        moving = [i for i, each in enumerate(tangents) if not isinstance(each, SymbolicZero)]

        def with_jacobian(*arrays: Array) -> tuple:
            def of_moving(vector: Vector) -> tuple:
                new = dict(zip(moving, trees.unflatten(vector, at), strict=True))
                value = function(*(new.get(i, array) for i, array in enumerate(arrays)))
                return value, value

            at = [arrays[i] for i in moving]
            return jax.jacfwd(of_moving, has_aux=True)(trees.flatten(at))

        jacobian, value = _through_jacobian(with_jacobian)(*primals)
        direction = trees.flatten([tangents[i] for i in moving])

        def along(partials: Array) -> Array:
            return jnp.sum(partials * jnp.broadcast_to(direction, partials.shape), axis=-1)

        return value, jax.tree.map(along, jacobian)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


@eqx.filter_jit
def adaptive(interval: Any, start: Vector) -> Vector:
    """The end of an ODE's interval, with the error of each step controlled."""
    arrays, rest = eqx.partition(interval, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)

    def solve(start: Vector, *leaves: Array) -> Vector:
        interval = eqx.combine(jax.tree.unflatten(structure, leaves), rest)
        process = interval.process
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(_rate_per_interval),
            _ode_solver(process),
            t0=0.0,
            t1=1.0,
            dt0=0.25,
            y0=start,
            args=interval,
            # The least step ends a hopeless solve early, since a whole batch waits for it.
            stepsize_controller=diffrax.PIDController(
                rtol=process.rtol, atol=process.atol, dtmin=1e-14, force_dtmin=False
            ),
            adjoint=diffrax.ForwardMode(),
            max_steps=process.max_steps,
            throw=False,
        )
        assert solution.ys is not None
        return _or_nan(solution.ys[0], solution.result == diffrax.RESULTS.successful)

    return _through_jacobian(solve)(start, *leaves)


@eqx.filter_jit
@eqx.filter_checkpoint
def in_equal_steps(
    interval: Any, start: Vector, noise: Float[Array, "substeps noises"] | None = None
) -> Vector:
    """The end of an ODE's interval, or with `noise` an SDE's. A gradient recomputes the steps."""
    process = interval.process
    h = interval.u.dt / process.substeps
    solver = _ode_solver(process) if noise is None else process.solver
    if getattr(solver, "scan_kind", "") is None:
        solver = eqx.tree_at(lambda s: s.scan_kind, solver, "bounded", is_leaf=lambda s: s is None)

    def terms(normal: Array | None) -> diffrax.AbstractTerm:
        if normal is None:
            return _VECTOR_FIELD
        increment = normal * jnp.sqrt(h)
        return diffrax.MultiTerm(
            _DRIFT, diffrax.ControlTerm(_diffusion, lambda *_, **__: increment)
        )

    def advance(carry: tuple, step: tuple) -> tuple[tuple, Any]:
        (y, state), (t, normal) = carry, step
        y, _, _, state, result = solver.step(terms(normal), t, t + h, y, interval, state, False)
        if interval.nonnegative:
            y = trees.flatten(euler_maruyama.floored(interval.state(y), interval.nonnegative))
        return (y, state), result == diffrax.RESULTS.successful

    times = jnp.arange(process.substeps) * h
    state = solver.init(terms(trees.take(noise, 0)), times[0], h, start, interval)
    (end, _), succeeded = jax.lax.scan(advance, (start, state), (times, noise))
    return _or_nan(end, succeeded.all())
