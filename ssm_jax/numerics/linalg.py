"""Linear algebra for the tiny matrices of one time step.

A LAPACK call or a matrix product costs more to launch than a 3 x 3 problem costs to solve, and
does not fuse. Small cases are therefore written as elementwise arithmetic.
"""

import jax.numpy as jnp
from jax.lax import rsqrt
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

_SMALL = 4


def matmul(a: Float[Array, "m k"], b: Float[Array, "k *n"]) -> Float[Array, "m *n"]:
    """`a @ b` at full precision, which GPUs do not give by default."""
    if not 0 < a.shape[1] <= _SMALL:
        return jnp.matmul(a, b, precision="highest")
    terms = [jnp.outer(a[:, k], b[k]) if b.ndim > 1 else a[:, k] * b[k] for k in range(len(b))]
    return sum(terms[1:], terms[0])


def inverse_cholesky(matrix: Float[Array, "k k"]) -> Float[Array, "k k"]:
    """`L^-1`, where `L` is the lower Cholesky factor of a positive definite matrix."""
    size = len(matrix)
    if not 0 < size <= _SMALL:
        return solve_triangular(jnp.linalg.cholesky(matrix), jnp.eye(size), lower=True)
    identity = jnp.eye(size, dtype=matrix.dtype)
    lower: dict[tuple[int, int], Array] = {}
    rows: list[Array] = []
    for j in range(size):
        pivot = rsqrt(matrix[j, j] - sum(lower[j, k] ** 2 for k in range(j)))
        for i in range(j + 1, size):
            lower[i, j] = (matrix[i, j] - sum(lower[i, k] * lower[j, k] for k in range(j))) * pivot
        rows.append((identity[j] - sum(lower[j, k] * rows[k] for k in range(j))) * pivot)
    return jnp.stack(rows)
