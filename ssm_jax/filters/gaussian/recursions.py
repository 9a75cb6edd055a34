"""The Kalman recursions, for a model with fixed parameters at one site. All pure.

Observations are taken in one scalar at a time (Durbin & Koopman 2012, sec. 6.4), and no state
covariance is ever inverted, so lags, exact observations and missing values need no special case.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ssm_jax.core import dynamics
from ssm_jax.core.model import Model
from ssm_jax.core.row import Row
from ssm_jax.errors import ModelError
from ssm_jax.filters.gaussian import linearise
from ssm_jax.filters.gaussian.linearise import Coordinates, Measurement, Transition, Vector
from ssm_jax.filters.gaussian.linearity import why_not_linear_gaussian
from ssm_jax.numerics import random, trees
from ssm_jax.numerics.linalg import matmul

Matrix = Float[Array, "d d"]
_MOST_UNROLLED = 3


class Gaussian(NamedTuple):
    """A normal law of the vector `z`. `spread` is its covariance, or in a filter a square root."""

    mean: Vector
    spread: Matrix


class Innovation(NamedTuple):
    """What one scalar observation did. `precision` and `gain` are 0 if it told nothing."""

    error: Float[Array, ""]
    precision: Float[Array, ""]
    gain: Vector
    log_density: Float[Array, ""]


class Filtered(NamedTuple):
    """One row of a filter, or every row stacked."""

    predicted: Gaussian
    filtered: Gaussian
    innovations: Innovation
    transition: Transition
    measurement: Measurement

    @property
    def increments(self) -> Float[Array, " rows"]:
        return jnp.sum(self.innovations.log_density, axis=-1)


def kalman_log_likelihood(model: Model, rows: Row) -> Float[Array, ""]:
    """The exact `log p(y)` of a linear Gaussian model, differentiable to any order."""
    return jnp.sum(run(model, rows)[1].increments)


def simulation_smoother(model: Model, rows: Row, key: PRNGKeyArray) -> PyTree:
    """One exact draw of the path `(rows, ...)` of a linear Gaussian model, given all the data."""
    chart, record = run(model, rows)
    return jax.vmap(chart.to_state)(draw_path(record, key))


def run(
    model: Model, rows: Row, *, square_root: bool = False, extended: bool = False
) -> tuple[Coordinates, Filtered]:
    """Filter every row. If `extended`, linearise about the running mean."""
    if not extended and (reason := why_not_linear_gaussian(model)):
        raise ModelError(
            f"The Kalman filter is exact only for a linear Gaussian model, but {reason}. Use a "
            'particle method, or approximate with ssm.kalman_filter(..., method="extended").'
        )
    chart = linearise.coordinates(model)
    origin, later = chart.origin, trees.take(rows, slice(1, None))
    first = linearise.transition(model, chart, origin, trees.take(rows, 0), True)
    noise_size = max(dynamics.noise_sizes(model, trees.take(rows, 0)))

    def widened(move: Transition) -> Transition:
        missing = noise_size - move.factor.shape[1]
        return move._replace(factor=jnp.pad(move.factor, ((0, 0), (0, missing))))

    def step_at(z: Vector, u: Row) -> Transition:
        return widened(linearise.transition(model, chart, z, u, False))

    def measure_at(z: Vector, u: Row) -> Measurement:
        return linearise.measurement(model, chart, z, u)

    def take_in(
        before: Gaussian, move: Transition, measure: Callable[[Vector], Measurement]
    ) -> tuple[Gaussian, Filtered]:
        predicted = _predict(before, move, square_root)
        seen = measure(predicted.mean)
        after, innovations = _each(lambda law, y: _update(law, y, square_root), predicted, seen)
        return after, Filtered(predicted, after, innovations, move, seen)

    nothing = Gaussian(origin, jnp.zeros((len(origin),) * 2))
    if extended:
        law, head = take_in(nothing, widened(first), lambda z: measure_at(z, trees.take(rows, 0)))
        _, tail = lax.scan(
            lambda law, u: take_in(law, step_at(law.mean, u), lambda z: measure_at(z, u)),
            law,
            later,
        )
        record = trees.prepend(head, tail)
    else:
        moves = trees.prepend(widened(first), jax.vmap(step_at, (None, 0))(origin, later))
        system = moves, jax.vmap(measure_at, (None, 0))(origin, rows)
        _, record = lax.scan(lambda law, s: take_in(law, s[0], lambda _: s[1]), nothing, system)
    if square_root:
        predicted, filtered = (Gaussian(m, jax.vmap(_gram)(root)) for m, root in record[:2])
        record = record._replace(predicted=predicted, filtered=filtered)
    return chart, record


def _each(function: Callable, carry: Any, scalars: Any, reverse: bool = False) -> tuple[Any, Any]:
    """Scan over one row's observations."""
    unroll = len(jax.tree.leaves(scalars)[0]) <= _MOST_UNROLLED
    return lax.scan(function, carry, scalars, reverse=reverse, unroll=unroll)


def _dot(a: Vector, b: Vector) -> Float[Array, ""]:
    return matmul(a[None], b)[0]


def _gram(root: Array) -> Matrix:
    return matmul(root, root.T)


def _sandwich(matrix: Matrix, middle: Matrix) -> Matrix:
    product = matmul(matmul(matrix, middle), matrix.T)
    return (product + product.T) / 2 if len(product) > 1 else product


def _mapped(spread: Matrix, matrix: Matrix, factor: Array, square_root: bool) -> Matrix:
    """The spread of `matrix z + factor noise`: a sum of squares, so never indefinite."""
    if not square_root:
        return _sandwich(matrix, spread) + _gram(factor)
    return jnp.linalg.qr(jnp.hstack([matmul(matrix, spread), factor]).T, mode="r").T


def _predict(law: Gaussian, move: Transition, square_root: bool) -> Gaussian:
    spread = _mapped(law.spread, move.matrix, move.factor, square_root)
    return Gaussian(move.offset + matmul(move.matrix, law.mean), spread)


def _update(law: Gaussian, y: Measurement, square_root: bool) -> tuple[Gaussian, Innovation]:
    """Condition on one scalar, in Joseph's form."""
    if square_root:
        projected = matmul(law.spread.T, y.matrix)
        cross, variance = matmul(law.spread, projected), _dot(projected, projected) + y.sd**2
    else:
        cross = matmul(law.spread, y.matrix)
        variance = _dot(y.matrix, cross) + y.sd**2
    error = y.value - _dot(y.matrix, law.mean)
    informative, verdict = y.seen & (variance != 0), linearise.agreement(y.value, error)
    variance = jnp.where(informative, variance, 1.0)
    precision = informative / variance
    log_density = y.log_jacobian - 0.5 * (jnp.log(2 * jnp.pi * variance) + error**2 * precision)
    gain = cross * precision
    kept = jnp.eye(len(gain)) - jnp.outer(gain, y.matrix)
    spread = _mapped(law.spread, kept, (gain * y.sd)[:, None], square_root)
    innovation = Innovation(error, precision, gain, jnp.where(informative, log_density, verdict))
    return Gaussian(law.mean + gain * error, spread), innovation


def smoothed(record: Filtered) -> Gaussian:
    """The moments of Rauch, Tung & Striebel, by the backward pass of Bryson and Frazier.

    The pass carries the score and the information that later rows hold about the state.
    """

    def scalar(later: tuple[Vector, Matrix], pair: tuple[Innovation, Vector]) -> tuple[Any, None]:
        (score, information), ((error, precision, gain, _), h) = later, pair
        score += h * (error * precision - _dot(gain, score))
        kept = jnp.eye(len(h)) - jnp.outer(h, gain)
        return (score, _sandwich(kept, information) + precision * jnp.outer(h, h)), None

    def row(later: tuple[Vector, Matrix], now: Filtered) -> tuple[Any, Gaussian]:
        (mean, covariance), back = now.filtered, now.transition.matrix.T
        law = Gaussian(
            mean + matmul(covariance, later[0]), covariance - _sandwich(covariance, later[1])
        )
        scalars = now.innovations, now.measurement.matrix
        score, information = _each(scalar, later, scalars, reverse=True)[0]
        return (matmul(back, score), _sandwich(back, information)), law

    nothing = jnp.zeros_like(record.filtered.mean[0]), jnp.zeros_like(record.filtered.spread[0])
    return lax.scan(row, nothing, record, reverse=True)[1]


def draw_path(record: Filtered, key: PRNGKeyArray) -> Float[Array, "rows d"]:
    """The simulation smoother of Durbin & Koopman (2002).

    It simulates the filter's error and not the state, which stays small even if the process is
    explosive or its mean is large.
    """

    def scalar(miss: Vector, inputs: tuple[Vector, Measurement, Array]) -> tuple[Vector, Array]:
        gain, y, normal = inputs
        error = _dot(y.matrix, miss) + y.sd * normal
        return miss - gain * error, error

    def row(miss: Vector, inputs: tuple[Filtered, Array, Array]) -> tuple[Vector, Any]:
        now, process, observation = inputs
        miss = matmul(now.transition.matrix, miss) + matmul(now.transition.factor, process)
        miss, errors = _each(scalar, miss, (now.innovations.gain, now.measurement, observation))
        return miss, (miss, errors)

    (mean, covariance), innovations = record.filtered, record.innovations
    process = random.normal(random.keys_at(key, 0), record.transition.factor.shape[::2])
    observation = random.normal(random.keys_at(key, 1), innovations.error.shape)
    misses, errors = lax.scan(row, jnp.zeros_like(mean[0]), (record, process, observation))[1]
    shifted = record._replace(
        filtered=Gaussian(mean + misses, covariance),
        innovations=innovations._replace(error=innovations.error - errors),
    )
    return smoothed(shifted).mean
