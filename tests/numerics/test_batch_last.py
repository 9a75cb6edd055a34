"""The `vmap` that keeps its batch last gives what JAX's own does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ssm_jax.numerics.jaxprs import batch_last

TABLE = np.random.default_rng(0).normal(size=(4, 3))


def recursion(matrix, key):
    def row(carry, own):
        x, count, steps = carry
        x = jnp.tanh(jnp.einsum("ij,kj->ik", matrix, x) + own)[::-1]
        # One counter depends on the member, and the other does not.
        return (x, count + (x.sum() > 0), steps + 1), jnp.append(jnp.diag(x), x[steps % 3, 0])

    first = jnp.eye(3) + jax.random.normal(key, (3,)), 0, 0
    (x, count, _), rows = jax.lax.scan(row, first, TABLE, reverse=True)
    root = jnp.linalg.cholesky(x @ x.T + jnp.eye(3))
    return jnp.sum(rows[1:] ** 2) + root.max(axis=0).sum(), (count, jnp.ones(2))


@pytest.mark.parametrize(("count", "most"), [(3, 8), (128, 64)])
def test_values_and_gradients_are_those_of_vmap(count, most):
    function = jax.value_and_grad(recursion, has_aux=True)
    given = (
        np.random.default_rng(1).normal(size=(count, 3, 3)),
        jax.random.split(jax.random.key(0), count),
    )
    found, expected = (
        jax.jit(f)(*given) for f in (batch_last.in_blocks(function, most), jax.vmap(function))
    )
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, atol=1e-10, strict=True), found, expected
    )
