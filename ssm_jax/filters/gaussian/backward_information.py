"""One step of the backward information filter, on which the Gaussian path proposals are built.

The message is the log-likelihood of all later data as a quadratic in the state: a precision matrix
and a gradient. `condition_noise` finds the distribution of a step's noise given that message, and
`predict_backward` carries the message to the previous state.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ssm_jax.core import dynamics
from ssm_jax.core.laws import Noise
from ssm_jax.core.model import Model
from ssm_jax.core.row import Row
from ssm_jax.core.state_transform import StateTransform
from ssm_jax.core.traits import traits
from ssm_jax.numerics.linalg import inverse_cholesky, matmul, stored

Vector: TypeAlias = Float[Array, " n"]
Matrix: TypeAlias = Float[Array, "m n"]


class NoiseLaw(NamedTuple):
    """A normal law of a step's noise. `scale` is triangular."""

    shift: Vector
    gain: Matrix
    scale: Matrix

    def noise(self, residual: Vector, z: Vector) -> Vector:
        """The noise for standard normal `z`, where a step without noise would be `residual` off."""
        return self.shift - matmul(self.gain, residual) + matmul(self.scale, z)


def condition_noise(
    precision: Matrix,
    gradient: Vector,
    loading: Matrix,
    is_flat: Array | None = None,
    *,
    prior: Matrix | None = None,
) -> tuple[NoiseLaw, Matrix, Vector]:
    """Integrate one step's noise out of `exp(gradient @ d - d @ precision @ d / 2)`.

    With `d = residual + loading @ noise`, this gives the noise's distribution, and the same form in
    `residual`. The new precision is a sum of squares, so rounding cannot make it negative. Noise
    that `is_flat` has no prior of its own; only the first result then holds. `prior` is the noise's
    own precision, if it is not standard.
    """
    precision, gradient, loading = map(stored, (precision, gradient, loading))
    weighted = stored(matmul(loading.T, precision))
    information, own = matmul(weighted, loading), jnp.eye(len(weighted)) if prior is None else prior
    if is_flat is not None:
        # A few rounding errors keep the factor real. Where the data say nothing, the guess serves.
        least = 4 * jnp.finfo(information.dtype).eps * jnp.diagonal(information)
        own = jnp.diag(jnp.where(is_flat & (least > 0), least, 1.0))
    whiten = stored(inverse_cholesky(stored(own + information)))
    covariance = stored(matmul(whiten.T, whiten))
    gain = stored(matmul(covariance, weighted))
    left = stored(jnp.eye(len(gradient)) - matmul(loading, gain))
    cost = matmul(gain.T, gain if prior is None else stored(matmul(prior, gain)))
    return (
        NoiseLaw(matmul(covariance, stored(matmul(loading.T, gradient))), gain, whiten.T),
        stored(matmul(left.T, stored(matmul(precision, left))) + cost),
        stored(matmul(left.T, gradient)),
    )


def predict_backward(
    precision: Matrix, gradient: Vector, residual: Vector, carry: Matrix
) -> tuple[Matrix, Vector]:
    """The backward message as a quadratic in the previous state.

    A change `d` in that state adds `carry @ d` to the step's `residual`.
    """
    return (
        matmul(carry.T, stored(matmul(precision, carry))),
        matmul(carry.T, stored(gradient - matmul(precision, residual))),
    )


def flat_at(model: Model, u: Row) -> Array | None:
    """`condition_noise`'s `is_flat` for the first row."""
    return dynamics.flat_noise(model, u)[0] if traits(model).diffuse else None


def transformed_model(
    model: Model, transform: StateTransform
) -> tuple[Callable, Callable, Callable]:
    """The initial draw, the step and the observation log-density, in transformed coordinates."""

    def begin(noise: Vector, u: Row) -> Vector:
        return transform.to_vector(dynamics.begin(model, u, Noise(noise))[0])

    def advance(noise: Vector, before: Vector, u: Row) -> Vector:
        return transform.to_vector(
            dynamics.advance(model, transform.to_state(before), u, Noise(noise))[0]
        )

    def observe(state: Vector, u: Row) -> Array:
        return dynamics.observation_log_density(model, transform.to_state(state), u)

    return begin, advance, observe


def finite(tree: PyTree) -> PyTree:
    """With 0 for whatever is not finite."""
    return jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, 0.0), tree)
