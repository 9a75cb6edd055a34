"""The unscented rule, which linearises a model over the state's normal law and not at its mean.

With `z = mean + spread @ e`, a step or a stream is regressed on the standard normal `e` at sigma
points, and what the regression leaves over counts as noise. The Kalman steps on that linear model
are the unscented filter (Julier & Uhlmann 2004). They are given the law of `[z, e]`, so the slopes
stay slopes in `e`, and a singular covariance needs no inverse. The slopes in `z` are 0 unless a
diffuse start or an exact stream needs them: then they are the Jacobian, which those in `e` correct.

The points lie `sqrt(3)` along each column of the Cholesky factor. For `n` numbers that is the
scaled transform with `kappa = max(3 - n, 0)`, `alpha^2 = min(3 / n, 1)` and `beta = 0`, whose
points stay near the mean however large the state, and whose covariance is never indefinite.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from ssm_jax.core import dynamics
from ssm_jax.core.model import Model
from ssm_jax.core.row import Row
from ssm_jax.core.traits import traits
from ssm_jax.filters.gaussian import linearise
from ssm_jax.filters.gaussian.kalman_recursions import Gaussian
from ssm_jax.filters.gaussian.linearise import Coordinates, Measurement, Transition, Vector
from ssm_jax.numerics import trees
from ssm_jax.numerics.linalg import matmul, triangular

# At this distance the points have a normal's fourth moment.
_REACH = math.sqrt(3)


class Regression(NamedTuple):
    """A function of standard normal `e` as `mean + slopes @ e + residual @ independent noise`."""

    mean: Float[Array, " m"]
    slopes: Float[Array, "m n"]
    residual: Float[Array, "m n"]


def sigma_points(size: int) -> Float[Array, "1+2*size size"]:
    """Those of a standard normal: the centre, and then both ends of each axis."""
    return _REACH * jnp.vstack([jnp.zeros((1, size)), jnp.eye(size), -jnp.eye(size)])


def regression(values: Float[Array, "1+2*n m"]) -> Regression:
    """The unscented transform, from a function's values at `sigma_points`."""
    centre, size = values[0], len(values) // 2
    up, down = ((end - centre).T for end in jnp.split(values[1:], 2))
    curvature = (up + down) / (2 * _REACH**2)
    bias = jnp.sum(curvature, axis=1)
    # This takes `alpha^2` times the squared bias off the covariance, without leaving square roots.
    share = (1 - math.sqrt(max(1 - size / 3, 0))) / max(size, 1)
    residual = _REACH * (curvature - share * bias[:, None])
    return Regression(centre + bias, (up - down) / (2 * _REACH), residual)


def with_noise(law: Gaussian) -> Gaussian:
    """The law of `[z, e]`, on which this file's steps and measurements act."""
    return trees.concatenate([law, Gaussian(jnp.zeros_like(law.mean), jnp.eye(len(law.mean)))])


def start(model: Model, coords: Coordinates, u: Row) -> tuple[Vector, Float[Array, "d noise"]]:
    """The mean of the initial `z`, and a square root of its covariance."""
    draw, size = linearise.initial_map(model, coords, u), dynamics.noise_sizes(model, u)[0]
    found = regression(jax.vmap(draw, (None, 0))(coords.origin, sigma_points(size)))
    return found.mean, jnp.hstack([found.slopes, found.residual])


def transition(model: Model, coords: Coordinates, law: Gaussian, u: Row) -> Transition:
    """The step into row `u`. Its noise has sigma points too, so it need not be additive."""
    move, mean = linearise.step_map(model, coords, u), law.mean[:, 0]
    (root, basis), size = triangular(law.spread), len(mean)
    points = sigma_points(size + dynamics.noise_sizes(model, u)[1])
    states, noise = mean + matmul(points[:, :size], root.T), points[:, size:]
    found = regression(jax.vmap(move)(states, noise))
    slopes = matmul(found.slopes[:, :size], basis)
    offset, matrix = _affine(model, law, lambda z: move(z, noise[0]), found.mean, slopes)
    return Transition(offset, matrix, jnp.hstack([found.slopes[:, size:], found.residual]))


def measurement(model: Model, coords: Coordinates, law: Gaussian, u: Row) -> Measurement:
    """Every stream at row `u`, given a predicted `law`, whose spread is triangular."""
    mean, found = law.mean[:, 0], []
    if exact := list(model.exact_streams):
        # These are linear in `z`, and must keep an sd of exactly 0.
        seen = linearise.measurement(model, coords, mean, u, streams=exact)
        found.append(seen._replace(matrix=jnp.pad(seen.matrix, ((0, 0), (0, len(mean))))))
    if noisy := [stream for stream in model.streams if stream not in exact]:
        found.append(_with_errors(model, coords, law, u, noisy))
    return trees.concatenate(found)


def _with_errors(
    model: Model, coords: Coordinates, law: Gaussian, u: Row, streams: list[str]
) -> Measurement:
    """The streams together, since the regression's residual is shared between them."""

    def moments(z: Vector) -> tuple[linearise.StreamMoments, list[Array]]:
        each = [linearise.stream_moments(model, coords, stream, z, u) for stream in streams]
        joined = trees.concatenate([own._replace(spread=own.mean) for own in each])
        return joined, [own.spread for own in each]

    states = law.mean[:, 0] + matmul(sigma_points(len(law.mean)), law.spread.T)
    (values, log_jacobians, means, _), spreads = jax.vmap(moments)(states)
    found = regression(means)
    offset, matrix = _affine(model, law, lambda z: moments(z)[0].mean, found.mean, found.slopes)
    factor = jnp.hstack([block_diag(*map(_mean_spread, spreads)), found.residual])
    seen = ~jnp.isnan(trees.flatten([model.observed(stream, u) for stream in streams]))
    value, matrix, factor, log_jacobian = (
        linearise.where_seen(seen, each)
        for each in (values[0] - offset, matrix, factor, log_jacobians[0])
    )
    return linearise.decorrelated(value, matrix, factor, seen, log_jacobian)


def _mean_spread(spreads: Float[Array, "points k *k"]) -> Float[Array, "k k"]:
    """A root of the errors' covariance, with their mean variances and the centre's correlations."""
    variances = spreads**2 if spreads.ndim == 2 else jnp.sum(spreads**2, axis=2)
    # With over three numbers the centre's weight is negative, and so could the mean be.
    sd = jnp.sqrt(jnp.maximum(regression(variances).mean, variances.min(axis=0)))
    if spreads.ndim == 2:
        return jnp.diag(sd)
    return spreads[0] * (sd / jnp.sqrt(variances[0]))[:, None]


def _affine(
    model: Model, law: Gaussian, function: Callable[[Vector], Array], mean: Array, slopes: Array
) -> tuple[Float[Array, " m"], Float[Array, "m 2*d"]]:
    """The offset and matrix on `[z, e]` of a function with this mean and these slopes in `e`."""
    if not (traits(model).diffuse or model.exact_streams):
        return mean, jnp.hstack([jnp.zeros_like(slopes), slopes])
    jacobian = linearise.with_jacobian(function, centre := law.mean[:, 0])[1]
    rest = slopes - matmul(jacobian, law.spread)
    return mean - matmul(jacobian, centre), jnp.hstack([jacobian, rest])
