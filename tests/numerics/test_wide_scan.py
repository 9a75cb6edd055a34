import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ssm_jax import dist
from ssm_jax.numerics import wide_scan
from ssm_jax.numerics.linalg import matmul, stored


@pytest.mark.parametrize("reverse", [False, True])
def test_values_and_gradients_are_those_of_a_plain_scan(reverse):
    rng = np.random.default_rng(0)
    matrix, first, inputs = (rng.normal(size=shape) for shape in [(2, 2), (5, 2), (5, 7, 2)])
    counts = rng.poisson(2.0, 7).astype(float)

    def total(scan, matrix, first, inputs):
        def step(x, own):
            x = jnp.tanh(stored(matmul(matrix, x)) + own[0])
            return x, (dist.Poisson(jnp.exp(x[0])).log_prob(own[1]), x)

        def one(first, inputs):
            last, (terms, _) = scan(step, first, (inputs, counts), reverse=reverse)
            return last[1] + terms @ np.arange(7)

        return jax.vmap(one)(first, inputs).sum()

    both = jax.jit(jax.value_and_grad(total, (1, 2, 3)), static_argnums=0)
    ours, theirs = (both(scan, matrix, first, inputs) for scan in (wide_scan.scan, jax.lax.scan))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-9), ours, theirs)
