"""Laplace's approximation of the locally optimal proposal, `p(x[t] | x[t-1], y[t])`.

It is fitted to the step's noise, which needs no transition density and leaves deterministic parts
alone. Throughout, `before` is the state one row earlier, or `None` at the first row.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ssm_jax.core import dynamics
from ssm_jax.core.laws import Noise
from ssm_jax.core.model import Model
from ssm_jax.core.row import Row
from ssm_jax.filters.gaussian.linearity import is_linear_stream
from ssm_jax.numerics import trees
from ssm_jax.numerics.linalg import inverse_cholesky, matmul

Normal = Float[Array, " noise"]
_MOST_ITERATIONS = 30
# The squared Newton decrement under which the mode is near enough.
_CONVERGED = 0.05


class Approximation(NamedTuple):
    """`N(mean, precision^-1)`, where `root.T @ root` is the covariance.

    `log_evidence` is Laplace's estimate of `log p(y | before)`.
    """

    mean: Normal
    precision: Float[Array, "noise noise"]
    root: Float[Array, "noise noise"]
    log_evidence: Float[Array, ""]

    def draw(self, normal: Normal) -> Normal:
        return self.mean + matmul(self.root.T, normal)

    def log_ratio(self, noise: Normal) -> Float[Array, ""]:
        """The log-density, less that of a standard normal."""
        white = matmul(self.root, matmul(self.precision, noise - self.mean))
        return jnp.sum(0.5 * (noise**2 - white**2) - jnp.log(jnp.diag(self.root)))


def _quiet(model: Model, before: PyTree, u: Row) -> Normal:
    return jnp.zeros(dynamics.noise_sizes(model, u)[before is not None])


def is_exact(model: Model, before: PyTree, u: Row) -> bool:
    """Whether the noise is exactly normal given the observations, however it follows `before`."""
    zero_noise = _quiet(model, before, u)

    def state(noise: Normal) -> PyTree:
        return dynamics.propagate(model, before, u, Noise(noise))[0]

    return not len(zero_noise) or all(
        is_linear_stream(model, stream, state, zero_noise, u)
        for stream in model.streams
        if stream not in model.exact_streams
    )


def approximate(model: Model, before: PyTree, u: Row) -> Approximation:
    """The approximation at the mode. It is the locally optimal proposal if `is_exact`."""
    if is_exact(model, before, u):
        return _newton(model, before, u, _quiet(model, before, u))[0]
    # The search is not differentiated: one more Newton step gives the mode's derivative.
    mode = _search(*trees.stop_gradient((model, before, u)))
    fitted, value, decrement = _newton(model, before, u, mode)
    return trees.select(
        decrement < _CONVERGED, fitted, fitted._replace(mean=mode, log_evidence=value)
    )


def _newton(model: Model, before: PyTree, u: Row, at: Normal) -> tuple[Approximation, Array, Array]:
    """The quadratic fit about `at`, the log-density there, and the squared Newton decrement."""

    def log_density(noise: Normal) -> Array:
        x, pinned = dynamics.propagate(model, before, u, Noise(noise))
        return pinned + dynamics.observation_log_density(model, x, u) - 0.5 * jnp.sum(noise**2)

    identity = jnp.eye(len(at))
    if not len(at):
        return (
            Approximation(at, identity, identity, log_density(at)),
            log_density(at),
            jnp.zeros(()),
        )
    (value, slope), (_, hessian) = jax.vmap(
        lambda tangent: jax.jvp(jax.value_and_grad(log_density), (at,), (tangent,)),
        out_axes=(None, 0),
    )(identity)
    concave = jnp.all(jnp.diag(inverse_cholesky(-hessian)) > 0)
    precision = jnp.where(concave & jnp.isfinite(hessian).all(), -hessian, identity)
    root = inverse_cholesky(precision)
    white = matmul(root, jnp.where(jnp.isfinite(slope), slope, 0.0))
    decrement = jnp.sum(white**2)
    log_evidence = value + 0.5 * decrement + jnp.sum(jnp.log(jnp.diag(root)))
    return (
        Approximation(at + matmul(root.T, white), precision, root, log_evidence),
        value,
        decrement,
    )


class _Search(NamedTuple):
    point: Normal
    value: Array
    step: Normal
    decrement: Array
    radius: Array
    number: Array


def _search(model: Model, before: PyTree, u: Row) -> Normal:
    """Newton's method in a trust region: a full step toward a large count would overshoot."""

    def improve(old: _Search) -> _Search:
        full = jnp.linalg.norm(old.step)
        length = jnp.minimum(full, old.radius)
        point = old.point + old.step * jnp.where(full > 0, length / full, 0.0)
        fitted, value, decrement = _newton(model, before, u, point)
        radius, number = jnp.maximum(old.radius, 2 * length), old.number + 1
        better = _Search(point, value, fitted.mean - point, decrement, radius, number)
        worse = old._replace(radius=length / 4, number=number)
        return trees.select(value > old.value, better, worse)

    def unfinished(now: _Search) -> Array:
        return (now.decrement >= _CONVERGED) & (now.radius > 0) & (now.number < _MOST_ITERATIONS)

    zero_noise, infinity = _quiet(model, before, u), jnp.full((), jnp.inf, float)
    start = _Search(
        zero_noise, -infinity, zero_noise, infinity, jnp.full((), 2.0, float), jnp.int32(0)
    )
    return jax.lax.while_loop(unfinished, improve, start).point
