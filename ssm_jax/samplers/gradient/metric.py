"""Adapts the mass matrix (the metric) of HMC from the draws and gradients of the warm-up.

For a Gaussian, the geometric mean of the draws' covariance and the inverse of the gradients'
covariance is the true covariance, however little the chains have moved (Seyboldt, Carlson &
Carpenter, "Preconditioning Hamiltonian Monte Carlo by minimizing Fisher divergence"). So short
windows suffice, even when scales differ by many orders of magnitude.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from ssm_jax.numerics import trees
from ssm_jax.numerics.linalg import matmul

MAX_DENSE = 128
Points = Float[Array, "points size"]


class Metric(NamedTuple):
    """Maps whitened coordinates to positions: a lower triangle, then a diagonal for the rest."""

    dense: Float[Array, "dense dense"]
    diagonal: Float[Array, " rest"]

    @classmethod
    def of(cls, scales: Float[Array, " size"], correlated: int) -> "Metric":
        """A diagonal metric with room to learn the correlations of the leading coordinates."""
        dense = min(correlated, MAX_DENSE)
        return cls(jnp.diag(scales[:dense]), scales[dense:])

    def unwhiten(self, white: Float[Array, " size"]) -> Float[Array, " size"]:
        head, rest = trees.split(white, [len(self.dense), len(self.diagonal)])
        return jnp.concatenate([matmul(self.dense, head), self.diagonal * rest])

    def whiten(self, points: Points) -> Points:
        size = len(self.dense)
        head = solve_triangular(self.dense, points[:, :size].T, lower=True).T
        return jnp.concatenate([head, points[:, size:] / self.diagonal], axis=1)


def refit(
    metric: Metric, white: Points, gradients: Points, used: Float[Array, " points"]
) -> tuple[Metric, Float[Array, ""]]:
    """A better metric from points in the old one's coordinates, and the widest sd under it."""
    size, count = len(metric.dense), jnp.maximum(used.sum(), 1)

    def standardised(points: Points) -> Points:
        points = jnp.where(used[:, None] & jnp.isfinite(points), points, 0.0)
        return jnp.where(used[:, None], points - points.sum(axis=0) / count, 0.0) / jnp.sqrt(count)

    x, g = standardised(white), standardised(gradients)
    scales = (jnp.sum(x**2, axis=0) / jnp.sum(g**2, axis=0)) ** 0.25
    scales = jnp.where(jnp.isfinite(scales) & (scales > 0), scales, 1.0)
    x, g = x / scales, g * scales

    def covariance(points: Points) -> Array:
        matrix = matmul(points[:, :size].T, points[:, :size])
        ridge = 1e-4 + 0.1 * (size / count) ** 2
        return matrix + jnp.diag(ridge * jnp.diag(matrix) + 1e-12)

    # With G = R R', the solution of M G M = X is R'^-1 (R' X R)^(1/2) R^-1.
    root = jnp.linalg.cholesky(covariance(g))
    values, vectors = jnp.linalg.eigh(matmul(root.T, matmul(covariance(x), root)))
    half = solve_triangular(root.T, vectors * jnp.abs(values) ** 0.25, lower=False)
    factor = jnp.linalg.cholesky(matmul(half, half.T))
    factor = jnp.where(jnp.isfinite(factor).all(), factor, jnp.eye(size))

    x = Metric(factor, jnp.ones_like(metric.diagonal)).whiten(x)
    # Noise alone inflates the top eigenvalue to the Marchenko-Pastur edge.
    overall = _widest(x) / (1 + jnp.sqrt(x.shape[1] / count))
    widest = jnp.maximum(overall, jnp.sqrt(jnp.sqrt(jnp.max(values, initial=1.0))))
    dense = matmul(metric.dense, scales[:size, None] * factor)
    return Metric(dense, metric.diagonal * scales[size:]), jnp.nan_to_num(widest, nan=1.0)


def _widest(points: Points) -> Float[Array, ""]:
    """The top singular value, by power iteration."""

    def improve(_: int, direction: Array) -> Array:
        direction = matmul(points.T, matmul(points, direction))
        return direction / (jnp.linalg.norm(direction) + 1e-30)

    return jnp.linalg.norm(matmul(points, jax.lax.fori_loop(0, 8, improve, points.std(axis=0))))
