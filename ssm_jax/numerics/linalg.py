"""Linear algebra for the tiny matrices of one time step.

A LAPACK call or a matrix product costs more to launch than a 3 x 3 problem costs to solve, and
does not fuse. Small cases are therefore written as elementwise arithmetic.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.lax import rsqrt, scan
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from ssm_jax.numerics import hardware

_SMALL = 4


def stored(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """`x`, worked out once. XLA's CPU compiler would repeat a product for each entry that reads it.

    A chain of them then costs a power of their size. It does not repeat a division.
    """
    return x if x.size == 1 or not hardware.is_cpu() else divided_by_one(x)


@jax.jit
def divided_by_one(x: Array) -> Array:
    """By a 1 that the compiler cannot see to be one."""
    return x / _hidden_ones(jax.lax.stop_gradient(x))


@jax.jit
def _hidden_ones(x: Array) -> Array:
    return jnp.where((x > 1) & (x < -1), 2, 1).astype(x.dtype)


def matmul(
    a: Float[Array, "m k"], b: Float[Array, " k *n"], small: int = _SMALL
) -> Float[Array, " m *n"]:
    """`a @ b` at full precision, which GPUs do not give by default."""
    if not 0 < a.shape[1] <= small:
        return jnp.matmul(a, b, precision="highest")
    terms = [jnp.outer(a[:, k], b[k]) if b.ndim > 1 else a[:, k] * b[k] for k in range(len(b))]
    return sum(terms[1:], terms[0])


def linearised(
    function: Callable[[Array], Array], at: Float[Array, " n"]
) -> tuple[Float[Array, " m"], Float[Array, "m n"]]:
    """A function's value and Jacobian."""
    value, apply = jax.linearize(function, at)
    return value, jax.vmap(apply, out_axes=1)(jnp.eye(len(at), dtype=at.dtype))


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


def triangular(wide: Float[Array, "d k"]) -> tuple[Float[Array, "d d"], Float[Array, "d k"]]:
    """`wide = lower @ basis`, where the rows of `basis` are orthonormal or 0.

    Gram-Schmidt, done twice. Unlike a QR factorisation it has derivatives at any rank.
    """
    size, noise = len(wide), (4 * jnp.finfo(wide.dtype).eps) ** 2

    def total(terms: Array, axis: int = 0) -> Array:
        if hardware.is_cpu() or not 1 < size <= _SMALL or not 0 < terms.shape[axis] <= 2 * _SMALL:
            return jnp.sum(terms, axis)
        # On an accelerator each of these few sums would be a kernel.
        return functools.reduce(jnp.add, jnp.unstack(terms, axis=axis))

    def take(basis: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        row, place = inputs
        rest, weights = row, jnp.zeros(size, wide.dtype)
        for _ in range(2 if size > 1 else 0):
            along = total(basis * rest, 1)
            rest, weights = rest - total(along[:, None] * basis), weights + along
        square = total(rest**2)
        is_lost = square <= noise * total(row**2)
        inverse = jnp.where(is_lost, 0.0, rsqrt(jnp.where(is_lost, 1.0, square)))
        return basis + jnp.outer(place, rest * inverse), weights + place * square * inverse

    inputs = wide, jnp.eye(size, dtype=wide.dtype)
    basis, lower = scan(take, jnp.zeros_like(wide), inputs, unroll=size <= 2)
    return lower, basis


def semidefinite(matrix: Float[Array, "k k"]) -> Float[Array, "k k"]:
    """A symmetric matrix itself if it is positive semi-definite, and otherwise one near it."""
    if len(matrix) <= 1:
        return jnp.maximum(matrix, 0.0)
    root = semidefinite_root(matrix)
    return matmul(root, root.T)


def semidefinite_root(matrix: Float[Array, "k k"]) -> Float[Array, "k k"]:
    """A lower triangular square root of `semidefinite(matrix)`.

    Gaussian elimination, with negative pivots dropped and each column cut to what the diagonal
    can bear. Unlike a cut of the eigenvalues, it is elementwise and does not depend on units.
    """
    place = jnp.arange(len(matrix))

    def eliminate(rest: Array, j: Any) -> tuple[Array, Array]:
        diagonal = jnp.diagonal(rest)
        usable = (diagonal > 0) & (diagonal[j] > 0) & (place >= j)
        room = jnp.sqrt(jnp.where(usable, diagonal, 1.0))
        column = jnp.where(usable, jnp.clip(rest[j] / room[j], -room, room), 0.0)
        return rest - jnp.outer(column, column), column

    if len(matrix) > _SMALL:
        # Written out, this would take too long to compile.
        return scan(eliminate, matrix, place)[1].T
    columns = []
    for j in range(len(matrix)):
        matrix, column = eliminate(matrix, j)
        columns.append(column)
    return jnp.stack(columns, axis=1)
