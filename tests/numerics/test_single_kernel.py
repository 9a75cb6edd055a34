"""Loops that are compiled as one function, against JAX's own `scan` and `vmap`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ssm_jax.numerics import single_kernel

RNG = np.random.default_rng(0)
INPUTS = RNG.normal(size=(7, 2, 2)), RNG.random(7) < 0.5, np.arange(7)


def small(carry, own):
    """The gradients of a diagonal and of a pad are a scatter and a negative pad."""
    matrix, flag, number = own
    slope = jax.grad(lambda m: jnp.sum(jnp.diag(jnp.pad(m, 1)) ** 3))(matrix)
    new = jnp.where(flag, jnp.tanh(slope @ carry), jax.lax.rsqrt(1 + carry**2) + number)
    return new, {"slope": slope, "total": new.sum()}


def with_a_library_call(carry, own):
    return jnp.linalg.solve(own[0] + 5 * jnp.eye(2), carry), carry


@pytest.mark.parametrize(("step", "is_one_kernel"), [(small, True), (with_a_library_call, False)])
def test_the_results_are_jaxs_own(step, is_one_kernel):
    carry = jnp.ones(2)

    def row(*own):
        return step(carry, own)

    def ours(inputs):
        each = single_kernel.mapped(row, *inputs), single_kernel.vectorised(row, *inputs)
        return single_kernel.scan(step, carry, inputs, reverse=True), *each

    def theirs(inputs):
        return jax.lax.scan(step, carry, inputs, reverse=True), *[jax.vmap(row)(*inputs)] * 2

    lowered = jax.jit(ours).lower(INPUTS)
    if jax.__version_info__[:2] == (0, 12):
        assert ("xla_cpu_small_call" in lowered.as_text()) == is_one_kernel
    found, exact = lowered.compile()(INPUTS), jax.jit(theirs)(INPUTS)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-12), found, exact)
