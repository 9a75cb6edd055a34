"""One row of the Kalman filter in the fewest operations, with its gradient written out.

It is for samplers and optimisers of many parameters, and is several times as fast as the gradient
of `kalman_recursions`. It subtracts variances, so it loses as many digits as an observation gains.
"""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ssm_jax.filters.gaussian.linearise import Measurement, Transition, Vector

# A mean and a covariance.
Moments = tuple[Vector, Float[Array, "d d"]]


def assimilate(law: Moments, y: Measurement, move: Transition) -> tuple[Moments, Float[Array, ""]]:
    """The law after a row's values and then a `squared` step, and the log-density of the values."""
    (mean, covariance), term = _update(law, y.value, y.matrix, y.sd, y.seen.astype(y.sd.dtype))
    spread = _times(_times(move.matrix, covariance), move.matrix.T)
    return (move.offset + _times(move.matrix, mean), spread + move.factor), term


def _times(a: Array, b: Array) -> Array:
    """Never written out, since the gradients of its slices would be padded."""
    return jnp.matmul(a, b, precision="highest")


def _symmetric(law: Moments) -> Moments:
    """An explosive step would amplify any asymmetry."""
    return law[0], (law[1] + law[1].T) / 2


def _moved(law: Moments, cross: Vector, error: Array, precision: Array) -> Moments:
    return law[0] + cross * (error * precision), law[1] - jnp.outer(cross, cross) * precision


def _forward(law: Moments, *scalars: Array) -> tuple[tuple[Moments, Array], tuple]:
    def scalar(law: Moments, own: tuple) -> tuple[Moments, tuple]:
        value, loading, sd, is_seen = own
        cross, error = _times(law[1], loading), value - _times(law[0], loading)
        precision = is_seen / (_times(cross, loading) + sd**2 + (1 - is_seen))
        return _moved(law, cross, error, precision), (cross, error, precision)

    law, found = lax.scan(scalar, _symmetric(law), scalars)
    (_, errors, precisions), is_seen = found, scalars[-1]
    terms = jnp.log(precisions / math.tau + (1 - is_seen)) - errors**2 * precisions
    return (law, jnp.sum(terms) / 2), (law, found, scalars[1:3])


def _backward(kept: tuple, slopes: tuple[Moments, Array]) -> tuple:
    """It undoes each update in turn, and so stores no covariance but the last."""
    (law, found, fixed), weight = kept, slopes[1]

    def scalar(carry: tuple[Moments, Moments], own: tuple) -> tuple[tuple, tuple]:
        (law, (by_mean, by_covariance)), (cross, error, precision, loading, sd) = carry, own
        law = _moved(law, cross, error, -precision)
        along, across = _times(cross, by_mean), _times(by_covariance, cross)
        by_error = precision * (along - weight * error)
        by_precision = error * (along - weight * error / 2) - _times(cross, across)
        by_variance = -precision * (precision * by_precision + weight / 2)
        by_cross = precision * (error * by_mean - 2 * across) + by_variance * loading
        by_loading = _times(law[1], by_cross) + by_variance * cross - by_error * law[0]
        half = jnp.outer(loading, by_cross) / 2
        earlier = by_mean - by_error * loading, by_covariance + half + half.T
        return (law, earlier), (by_error, by_loading, 2 * sd * by_variance)

    first = law, _symmetric(slopes[0])
    (_, by_law), by_scalars = lax.scan(scalar, first, (*found, *fixed), reverse=True)
    return by_law, *by_scalars, None


@jax.custom_vjp
def _update(law: Moments, values: Array, matrix: Array, sds: Array, is_seen: Array) -> tuple:
    return _forward(law, values, matrix, sds, is_seen)[0]


_update.defvjp(_forward, _backward)
