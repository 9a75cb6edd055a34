"""The backward information step: a step's noise given later data that are a quadratic. Pure."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ssm_jax.core import dynamics
from ssm_jax.core.chart import Chart
from ssm_jax.core.laws import Noise
from ssm_jax.core.model import Model
from ssm_jax.core.row import Row
from ssm_jax.core.traits import traits
from ssm_jax.numerics.linalg import inverse_cholesky, matmul, stored

Vector: TypeAlias = Float[Array, " n"]
Matrix: TypeAlias = Float[Array, "m n"]


class Steering(NamedTuple):
    """A normal law of a step's noise. `scale` is triangular."""

    shift: Vector
    gain: Matrix
    scale: Matrix

    def noise(self, miss: Vector, z: Vector) -> Vector:
        """The noise for standard normal `z`, where a step without noise would be `miss` off."""
        return self.shift - matmul(self.gain, miss) + matmul(self.scale, z)


def steer(
    precision: Matrix,
    pull: Vector,
    loading: Matrix,
    is_flat: Array | None = None,
    *,
    prior: Matrix | None = None,
) -> tuple[Steering, Matrix, Vector]:
    """Integrate one step's noise out of `exp(pull @ d - d @ precision @ d / 2)`.

    With `d = miss + loading @ noise`, this gives the noise's distribution, and the same form in
    `miss`. The new precision is a sum of squares, so rounding cannot make it negative. Noise that
    `is_flat` has no prior of its own; only the first result then holds. `prior` is the noise's own
    precision, if it is not standard.
    """
    precision, pull, loading = map(stored, (precision, pull, loading))
    weighted = stored(matmul(loading.T, precision))
    told, own = matmul(weighted, loading), jnp.eye(len(weighted)) if prior is None else prior
    if is_flat is not None:
        # A few rounding errors keep the factor real. Where the data say nothing, the guess serves.
        least = 4 * jnp.finfo(told.dtype).eps * jnp.diagonal(told)
        own = jnp.diag(jnp.where(is_flat & (least > 0), least, 1.0))
    whiten = stored(inverse_cholesky(stored(own + told)))
    covariance = stored(matmul(whiten.T, whiten))
    gain = stored(matmul(covariance, weighted))
    left = stored(jnp.eye(len(pull)) - matmul(loading, gain))
    cost = matmul(gain.T, gain if prior is None else stored(matmul(prior, gain)))
    return (
        Steering(matmul(covariance, stored(matmul(loading.T, pull))), gain, whiten.T),
        stored(matmul(left.T, stored(matmul(precision, left))) + cost),
        stored(matmul(left.T, pull)),
    )


def pull_back(
    precision: Matrix, pull: Vector, miss: Vector, carry: Matrix
) -> tuple[Matrix, Vector]:
    """`steer`'s form in the state before, whose error `d` adds `carry @ d` to the step's `miss`."""
    return (
        matmul(carry.T, stored(matmul(precision, carry))),
        matmul(carry.T, stored(pull - matmul(precision, miss))),
    )


def flat_at(model: Model, u: Row) -> Array | None:
    """`steer`'s `is_flat` for the first row."""
    return dynamics.flat_noise(model, u)[0] if traits(model).diffuse else None


def charted(model: Model, chart: Chart) -> tuple[Callable, Callable, Callable]:
    """The initial draw, the step and the observation log-density, in chart coordinates."""

    def begin(noise: Vector, u: Row) -> Vector:
        return chart.to_vector(dynamics.begin(model, u, Noise(noise))[0])

    def advance(noise: Vector, before: Vector, u: Row) -> Vector:
        return chart.to_vector(dynamics.advance(model, chart.to_state(before), u, Noise(noise))[0])

    def observe(state: Vector, u: Row) -> Array:
        return dynamics.observation_log_density(model, chart.to_state(state), u)

    return begin, advance, observe


def finite(tree: PyTree) -> PyTree:
    """With 0 for whatever is not finite."""
    return jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, 0.0), tree)
