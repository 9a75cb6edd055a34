"""The Laplace-Gaussian filter: an approximate filter for any smooth model, at one site.

The prediction is that of an extended Kalman filter, in `StateTransform` coordinates. The update
finds the mode of each row's posterior by Newton's method (Fahrmeir 1992; Koyama, Perez-Bolde,
Shalizi & Kass 2010). One pass gives an approximate likelihood that depends on the parameters alone,
and a path to linearise about.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssm_jax.core import dynamics
from ssm_jax.core.laws import Noise
from ssm_jax.core.model import Model
from ssm_jax.core.row import Row
from ssm_jax.core.traits import traits
from ssm_jax.filters.gaussian import path_proposal
from ssm_jax.filters.gaussian.backward_information import (
    Matrix,
    Vector,
    condition_noise,
    finite,
    flat_at,
    transformed_model,
)
from ssm_jax.numerics import hardware, trees
from ssm_jax.numerics.jaxprs import dependence
from ssm_jax.numerics.linalg import linearised, matmul, stored
from ssm_jax.numerics.loops import scan_first

# A diffuse start is this many times as wide as its guess.
_DIFFUSE = 100.0


class Filtered(NamedTuple):
    """The approximate log-likelihood, and the mode and variance of each row's filtered state."""

    log_likelihood: Float[Array, ""]
    states: Float[Array, "rows state"]
    variances: Float[Array, "rows state"]


def run(model: Model, rows: Row, start: Vector, steps: int, length: Any = None) -> Filtered:
    """Filter with so many Newton `steps` on each row. Rows after `length` only pad the table.

    The steps begin `start` standard deviations from the prediction. That changes nothing unless
    the density of a row has several modes.
    """
    transform, sizes = path_proposal.transform_of(model), traits(model).noise_sizes
    begin, advance, observe = transformed_model(model, transform)

    def assimilate(carry: tuple, inputs: tuple[Row, Row, Array]) -> tuple[tuple, tuple]:
        (mean, covariance, total), (u, following, is_followed) = carry, inputs

        def log_density(x: Vector) -> Array:
            if not model.exact_streams:
                return observe(x, u)
            pinned = path_proposal.pinned_density(model, transform.to_state(x), following)
            return observe(x, u) + jnp.where(is_followed, pinned, 0.0)

        mean, covariance, term = _update(log_density, mean, covariance, start, steps)
        zero_noise = jnp.zeros(sizes[1])
        predicted, carried = linearised(lambda x: advance(zero_noise, x, following), mean)
        loading = linearised(lambda noise: advance(noise, mean, following), zero_noise)[1]
        carried, loading = map(stored, finite((carried, loading)))
        # Through `predict_covariance`, the filter takes a third longer for a state of 6 or 12.
        spread = matmul(stored(matmul(carried, covariance)), carried.T) + matmul(loading, loading.T)
        return (predicted, spread, total + term), (mean, jnp.diagonal(covariance))

    u, count = trees.take(rows, 0), len(rows.t)
    mean, loading = linearised(lambda noise: begin(noise, u), jnp.zeros(sizes[0]))
    if (is_flat := flat_at(model, u)) is not None:
        loading *= jnp.where(is_flat, _DIFFUSE, 1.0)
    loading, pinned = finite(loading), dynamics.begin(model, u, Noise(jnp.zeros(sizes[0])))[1]
    # The last row's prediction is never used.
    following = trees.take(rows, np.minimum(np.arange(count) + 1, count - 1))
    inputs = rows, following, jnp.arange(count) < count - 1
    first = mean, matmul(loading, loading.T), pinned
    # Storing a row's many small values for a gradient takes longer than finding them again.
    row = jax.checkpoint(assimilate, prevent_cse=False) if length is None else assimilate
    (_, _, total), found = scan_first(length, row, first, inputs)
    return Filtered(jnp.where(jnp.isfinite(total), total, -jnp.inf), *found)


def _update(
    log_density: Callable[[Vector], Array],
    mean: Vector,
    covariance: Matrix,
    start: Vector,
    steps: int,
) -> tuple[Vector, Matrix, Float[Array, ""]]:
    """The mode and covariance given a row, and Laplace's value of its density."""
    bits = dependence.reaching(log_density, mean)
    read = [place for place in range(len(mean)) if bits >> place & 1] or list(range(len(mean)))
    root, unseen = _partial_cholesky(covariance, read)
    places, loading = np.eye(len(mean))[:, read], jnp.stack([root[place] for place in read])

    @jax.jit
    def changed(change: Vector) -> Array:
        return log_density(mean + matmul(jnp.asarray(places, mean.dtype), change))

    def newton(_: int, last: tuple[Vector, Matrix]) -> tuple[Vector, Matrix]:
        """The state is `mean + root @ z`, and `z` is standard normal before this row."""
        z, at = last[0], matmul(loading, last[0])
        precision, slope = path_proposal.quadratic(changed, at)
        noise_law = condition_noise(precision, slope, loading)[0]
        direction = noise_law.shift - matmul(noise_law.scale, matmul(noise_law.scale.T, z))
        along = matmul(loading, direction)
        gain = matmul(along[None], slope)[0] - matmul(direction[None], z)[0]
        # The mode does not depend on the steps' lengths, so its gradient need not pay for them.
        length = jax.lax.stop_gradient(_step_length(changed, at, along, gain))
        return z + direction * length, noise_law.scale

    first = start[: len(read)], jnp.eye(len(read))
    z, scale = jax.lax.fori_loop(0, steps, newton, first, unroll=not hardware.is_cpu())
    term = changed(matmul(loading, z)) - 0.5 * matmul(z[None], z)[0]
    term += jnp.sum(jnp.log(jnp.diagonal(scale)))
    narrowed = stored(matmul(root, scale))
    return mean + matmul(root, z), unseen + matmul(narrowed, narrowed.T), term


def _partial_cholesky(covariance: Matrix, read: list[int]) -> tuple[Matrix, Matrix]:
    """The Cholesky columns of some coordinates, which may be singular, and what they leave.

    Most of a large state is lags, which no observation reads.
    """
    rest, columns, place = covariance, [], np.arange(len(covariance))
    for j in read:
        is_random = rest[j, j] > 4 * jnp.finfo(rest.dtype).eps * covariance[j, j]
        inverse = jax.lax.rsqrt(jnp.where(is_random, rest[j, j], 1.0))
        columns.append(column := stored(jnp.where(is_random, rest[j] * inverse, 0.0)))
        is_left = np.outer(place != j, place != j)
        rest = jnp.where(is_left, rest - jnp.outer(column, column), 0.0)
    return jnp.stack(columns, axis=1), rest if len(read) < len(place) else jnp.zeros_like(rest)


def _step_length(
    log_density: Callable[[Vector], Array], z: Vector, direction: Vector, gain: Array
) -> Array:
    """The share of Newton's step to take, if the curvature grows exponentially along it.

    That holds for counts under a log link, where a full step may overflow or creep (Sun &
    Tran-Dinh 2019). `gain` is the slope of the whole objective along the step.
    """

    def along(function: Callable) -> Callable:
        return lambda z: jax.jvp(function, (z,), (direction,))[1]

    second, third = jax.jvp(along(along(log_density)), (z,), (direction,))
    # The data's share of the curvature, and the rate at which the whole curvature grows.
    share, rate = finite((-second / gain, -third / gain))
    is_stiffening, tiny = (share > 0) & (rate > 0), jnp.finfo(rate.dtype).eps
    rate = jnp.maximum(jnp.where(jnp.abs(rate) < tiny, tiny, rate), 8 * tiny - 1)
    # The step can pass neither the mode of the data alone, nor that of the prediction's slope.
    by_data = jnp.log1p(jnp.where(is_stiffening, rate / jnp.maximum(share**2, 1e-30), 0.0))
    most = jnp.where(is_stiffening, by_data * share / rate, 1 / jnp.maximum(1 - share, tiny))
    return jnp.minimum(jnp.log1p(rate) / rate, most)
