"""Proposals for the parameters in particle MCMC and SMC^2, and the test that accepts one."""

import math
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import ndtr
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from ssm_jax.numerics import random
from ssm_jax.numerics.linalg import matmul

Position = Float[Array, " size"]
_DEGREES = 5


class Propose(Protocol):
    def __call__(self, key: PRNGKeyArray, position: Position, /) -> tuple:
        """A new position, `log q(old | new) - log q(new | old)`, and any notes."""


class Proposal(NamedTuple):
    """The proposal that `ssm.fit` tunes: a mixture of two, which share a mean and a covariance.

    A Student-t that ignores the present position crosses a compact posterior in one move. A random
    walk explores what that misses. Called with `(key, position)`, it returns a new position,
    `log q(old | new) - log q(new | old)`, and whether the draw was independent.

    Attributes:
        mean: The posterior's, `(size,)`.
        factor: The Cholesky factor of its covariance, `(size, size)`.
        scale: A step of the walk is this times `factor` times standard normal noise.
        independent_share: How often the Student-t is used.
    """

    mean: Position
    factor: Float[Array, "size size"]
    scale: Float[Array, ""]
    independent_share: Float[Array, ""]

    @classmethod
    def fitted(
        cls, positions: Float[Array, "particles size"], weights: Float[Array, " particles"]
    ) -> "Proposal":
        """From the moments of positions `(particles, size)` with these weights."""
        weights, size = weights / jnp.sum(weights), positions.shape[1]
        origin = positions[jnp.argmax(weights)]
        offsets = jnp.where(weights[:, None] > 0, positions - origin, 0.0)
        mean = matmul(offsets.T, weights)
        # Scaled first, since the squares under a vague prior would overflow.
        width = matmul(jnp.abs(offsets - mean).T, weights) + 1e-6 * jnp.abs(origin) + 1e-30
        white = (offsets - mean) / width
        factor = factor_of(matmul(white.T * weights, white), jnp.eye(size))
        scale, share = (jnp.asarray(x, mean.dtype) for x in (best_scale(size), 0.5))
        return cls(origin + mean, width[:, None] * factor, scale, share)

    def __call__(
        self, key: PRNGKeyArray, position: Position
    ) -> tuple[Position, Float[Array, ""], Bool[Array, ""]]:
        size = len(position)
        noise = random.normal(key, (size + _DEGREES + 1,))
        independent = ndtr(noise[-1]) < self.independent_share
        step = matmul(self.factor, noise[:size])
        fresh = self.mean + step / jnp.sqrt(jnp.mean(noise[size:-1] ** 2))

        def log_student(point: Position) -> Array:
            white = solve_triangular(self.factor, point - self.mean, lower=True)
            return -0.5 * (size + _DEGREES) * jnp.log1p(jnp.sum(white**2) / _DEGREES)

        log_ratio = jnp.where(independent, log_student(position) - log_student(fresh), 0.0)
        return jnp.where(independent, fresh, position + self.scale * step), log_ratio, independent


def random_walk(scale: ArrayLike) -> Propose:
    """A normal proposal about the position.

    A proposal is any function from `(key, position)` to a new position and
    `log q(old | new) - log q(new | old)`.

    Args:
        scale: The sd of a step, as one number or one for each coordinate, or a matrix that is a
            factor of the step's covariance.
    """
    factor = jnp.asarray(scale)

    def propose(key: PRNGKeyArray, position: Position) -> tuple[Position, float]:
        noise = random.normal(key, position.shape)
        return position + (matmul(factor, noise) if factor.ndim == 2 else factor * noise), 0.0

    return propose


def is_accepted(key: PRNGKeyArray, old: Array, new: Array, log_ratio: Any) -> Bool[Array, ""]:
    """The Metropolis-Hastings test of two log-densities. One that is not finite counts as -inf."""
    old, new = (jnp.where(jnp.isfinite(each), each, -jnp.inf) for each in (old, new))
    return jax.random.exponential(key) > old - new - log_ratio


def best_scale(size: int) -> float:
    """Of a random walk on a standard normal (Roberts, Gelman & Gilks 1997)."""
    return 2.38 / math.sqrt(max(size, 1))


def factor_of(covariance: Float[Array, "size size"], fallback: Array) -> Float[Array, "size size"]:
    """The Cholesky factor of a slightly ridged covariance, or `fallback` if it has none."""
    factor = jnp.linalg.cholesky(covariance + 1e-5 * jnp.diag(jnp.diag(covariance)))
    return jnp.where(jnp.isfinite(factor).all() & (jnp.diag(factor) > 0).all(), factor, fallback)
