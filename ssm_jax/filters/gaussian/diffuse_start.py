"""Exact diffuse initialisation of the Kalman filter, by the augmented filter of de Jong (1991).

A flat distribution plus a normal one is still flat. So the filter starts from the guess, `loc +
scale * e`, and the state is then moved by `scale * shift`, where `shift` has a flat prior. Gains
and variances do not depend on the shift, and the innovations are linear in it, so it is estimated
by regression (Durbin & Koopman 2012, sec. 5.7). No variance is ever infinite, or zero under an
exact observation.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from ssm_jax.core import laws
from ssm_jax.core.model import Model
from ssm_jax.core.row import Row
from ssm_jax.numerics.linalg import inverse_cholesky, matmul


class Shift(NamedTuple):
    """The shift given the data is `mean + root @ e`, for standard normal `e`.

    `log_gain` is what it adds to the log-likelihood, once the squared innovations are left out.
    """

    mean: Float[Array, " q"]
    root: Float[Array, "q q"]
    log_gain: Float[Array, ""]


class Running(NamedTuple):
    """The shift given the rows so far, for each row.

    It is `mean + root @ e`, plus any combination of the columns of `free`.
    """

    mean: Float[Array, "rows q"]
    root: Float[Array, "rows q q"]
    free: Float[Array, "rows q q"]
    log_gain: Float[Array, " rows"]


def loading(
    model: Model, u: Row, factor: Float[Array, "d noise"]
) -> tuple[Float[Array, "d q"], Float[Array, ""]]:
    """How the first state follows the shift, and the log-density of the shift."""
    is_flat, log_scales = laws.flat_noise(model.process.initial(u))
    log_density = jnp.sum(log_scales) - 0.5 * math.log(2 * math.pi) * is_flat.sum()
    return factor[:, is_flat.nonzero()[0]], log_density


def terms(
    peaks: Float[Array, "rows k"], scores: Float[Array, "rows k 1+q"], log_flat: Float[Array, ""]
) -> Float[Array, " rows"]:
    """They add up to the log-likelihood. If there is a shift, the last holds all the squares."""
    if scores.shape[-1] == 1:
        return jnp.sum(peaks - 0.5 * scores[..., 0] ** 2, axis=1)
    return jnp.sum(peaks, axis=1).at[-1].add(log_flat + fitted(scores).log_gain)


def fitted(scores: Float[Array, "rows k 1+q"]) -> Shift:
    """Integrate `exp(-|scores @ [1, shift]|^2 / 2)` over the shift."""
    scores = scores.reshape(-1, scores.shape[-1])
    design, errors = -scores[:, 1:], scores[:, 0]
    size = design.shape[1]
    # A QR factor makes the normal equations harmless, and any fixed one gives the same function.
    upper = jnp.linalg.qr(jnp.pad(lax.stop_gradient(design), ((0, size), (0, 0))), mode="r")
    inverse = solve_triangular(upper, jnp.eye(size))
    basis = matmul(design, inverse)
    whiten = inverse_cholesky(matmul(basis.T, basis))
    along = matmul(whiten.T, matmul(whiten, jnp.matmul(errors, basis, precision="highest")))
    log_volume = jnp.sum(jnp.log(jnp.abs(jnp.diag(inverse) * jnp.diag(whiten))))
    squares = jnp.sum((errors - matmul(basis, along)) ** 2)
    log_gain = log_volume + 0.5 * (size * math.log(2 * math.pi) - squares)
    return Shift(matmul(inverse, along), matmul(inverse, whiten.T), log_gain)


def running(scores: Float[Array, "rows k 1+q"]) -> Running:
    """`fitted` row by row, by Givens rotations of a square root of the information."""
    size = scores.shape[-1] - 1
    place = jnp.arange(size + 1)

    def scalar(upper: Array, new: Array) -> tuple[Array, Array]:
        frozen = lax.stop_gradient(jnp.vstack([upper, new]))
        floors = _tolerance(new) * jnp.linalg.norm(frozen, axis=0)

        def rotate(rest: Array, inputs: Any) -> tuple[Array, Any]:
            own, j = inputs
            was_known = own[j] > 0
            rotates = was_known | (jnp.abs(rest[j]) > floors[j])
            length = jnp.sqrt(jnp.where(rotates, own[j] ** 2 + rest[j] ** 2, 1.0))
            cos, sin = (
                jnp.where(rotates, own[j] / length, 1.0),
                jnp.where(rotates, rest[j] / length, 0.0),
            )
            first = 0.5 * math.log(2 * math.pi) - jnp.log(length)
            gain = jnp.where(was_known, jnp.log(jnp.where(was_known, cos, 1.0)), rotates * first)
            left = jnp.where(place > j, cos * rest - sin * own, 0.0)
            return left, (cos * own + sin * rest, gain)

        rotated: Any = lax.scan(rotate, new, (upper, place[:-1]))
        rest, (upper, gains) = rotated
        return upper, jnp.sum(gains) - 0.5 * rest[-1] ** 2

    def row(upper: Array, new: Array) -> tuple[Array, tuple[Array, Array]]:
        upper, gains = lax.scan(scalar, upper, new)
        return upper, (upper, jnp.sum(gains))

    def solved(upper: Array) -> tuple[Array, Array, Array]:
        is_free = jnp.diag(upper) == 0
        inverse = solve_triangular(upper[:, :-1] + jnp.diag(is_free * 1.0), jnp.eye(size))
        return matmul(inverse, upper[:, -1]), inverse * ~is_free, inverse * is_free

    joined = jnp.concatenate([-scores[..., 1:], scores[..., :1]], axis=-1)
    uppers, gains = lax.scan(row, jnp.zeros((size, size + 1)), joined)[1]
    return Running(*jax.vmap(solved)(uppers), gains)


def is_unknown(
    slopes: Float[Array, "rows d q"],
    free: Float[Array, "rows q q"],
    widest: Float[Array, "rows d q"],
) -> Bool[Array, "rows d"]:
    """The elements of the state that are still diffuse. `widest` bounds the slopes' past sizes."""
    # A free direction is known only to the rounding of its own elimination.
    limit = jnp.abs(free) + jnp.abs(free).max(axis=1, keepdims=True) * _tolerance(free) ** 0.25
    floor = _tolerance(free) * jax.vmap(matmul)(widest, limit)
    return (jnp.abs(jax.vmap(matmul)(slopes, free)) > floor).any(axis=-1)


def _tolerance(like: Array) -> float:
    """A share of a number's past size under which it is put down to rounding."""
    return float(jnp.finfo(like.dtype).eps) ** (2 / 3)
