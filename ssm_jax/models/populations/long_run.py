"""Long-run properties of a non-negative projection matrix `A`; Caswell (2001), ch. 4 and 9.

They come from repeated squaring, which unlike an eigendecomposition is real, differentiable and
the same on every device. A matrix with a negative entry gives NaN.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ssm_jax.errors import ModelError
from ssm_jax.numerics import linalg

_SQUARINGS = 50


def _checked(matrix: ArrayLike) -> Float[Array, "k k"]:
    matrix = jnp.asarray(matrix, float)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ModelError(f"A projection matrix must be square, not of shape {matrix.shape}.")
    return jnp.where((matrix >= 0).all(), matrix, jnp.nan)


def _high_power(matrix: Float[Array, "k k"]) -> tuple[Float[Array, "k k"], Float[Array, ""]]:
    """`A^n` up to scale, and `|A^n|^(1/n)`, for a huge `n`."""

    def square(power: Array, _: None) -> tuple[Array, Array]:
        size = power.sum()
        power = power / jnp.where(size == 0, 1.0, size)
        return linalg.matmul(power, power), size

    power, sizes = jax.lax.scan(square, matrix, length=_SQUARINGS)
    return power, jnp.exp(jnp.sum(jnp.log(sizes) * 0.5 ** jnp.arange(_SQUARINGS)))


def growth_rate(matrix: Float[ArrayLike, "k k"]) -> Float[Array, ""]:
    """The dominant eigenvalue `lambda`: the factor by which the population grows in the end."""
    return _high_power(_checked(matrix))[1]


def _eigenvectors(matrix: ArrayLike) -> Float[Array, "k k"]:
    """`w v'` up to scale. Adding the identity damps the cycles of a periodic life history."""
    matrix = _checked(matrix)
    return _high_power(matrix / growth_rate(matrix) + jnp.eye(len(matrix)))[0]


def stable_structure(matrix: Float[ArrayLike, "k k"]) -> Float[Array, " k"]:
    """Each class's share of the population in the long run: the right eigenvector `w`."""
    w = _eigenvectors(matrix).sum(axis=1)
    return w / w.sum()


def sensitivities(matrix: Float[ArrayLike, "k k"]) -> Float[Array, "k k"]:
    """`d lambda / d A[i, j] = v[i] w[j] / (v . w)`, where `v` is the left eigenvector."""
    outer = _eigenvectors(matrix)
    return outer.T / jnp.trace(outer)


def elasticities(matrix: Float[ArrayLike, "k k"]) -> Float[Array, "k k"]:
    """`d log lambda / d log A[i, j]`. They add up to 1."""
    return sensitivities(matrix) * _checked(matrix) / growth_rate(matrix)
