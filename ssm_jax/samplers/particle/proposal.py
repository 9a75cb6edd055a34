"""The proposal for the parameters in PMMH and SMC^2: a random walk mixed with independent draws."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import ndtr
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ssm_jax.numerics import random
from ssm_jax.numerics.linalg import matmul

Position = Float[Array, " size"]
_DEGREES = 5


class Proposal(NamedTuple):
    """A mixture of two kernels that share a fitted mean and covariance.

    A Student-t proposal that ignores the present position crosses a compact posterior in one move.
    A random walk, of `scale` times the covariance's factor, explores what that misses.
    """

    mean: Position
    factor: Float[Array, "size size"]
    scale: Float[Array, ""]
    independent_share: Float[Array, ""]

    def draw(
        self, key: PRNGKeyArray, position: Position
    ) -> tuple[Position, Bool[Array, ""], Callable[[Position], Array]]:
        """A proposed position, whether it is independent, and its log-density up to symmetry."""
        size = len(position)
        noise = random.normal(key, (size + _DEGREES + 1,))
        independent = ndtr(noise[-1]) < self.independent_share
        step = matmul(self.factor, noise[:size])
        fresh = self.mean + step / jnp.sqrt(jnp.mean(noise[size:-1] ** 2))

        def log_density(point: Position) -> Array:
            white = solve_triangular(self.factor, point - self.mean, lower=True)
            student = -0.5 * (size + _DEGREES) * jnp.log1p(jnp.sum(white**2) / _DEGREES)
            return jnp.where(independent, student, 0.0)

        return jnp.where(independent, fresh, position + self.scale * step), independent, log_density


def factor_of(covariance: Float[Array, "size size"], fallback: Array) -> Float[Array, "size size"]:
    """The Cholesky factor of a slightly ridged covariance, or `fallback` if it has none."""
    factor = jnp.linalg.cholesky(covariance + 1e-5 * jnp.diag(jnp.diag(covariance)))
    return jnp.where(jnp.isfinite(factor).all() & (jnp.diag(factor) > 0).all(), factor, fallback)
