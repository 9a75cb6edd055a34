"""A scan for a wide `vmap` of tiny arrays that is quick on a CPU, and whose gradient is too.

`scalar_replacement` loses custom derivatives. So the step is differentiated first, and then the
forward and the backward loops are each written out as scalars. Only the carries are stored.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import PyTree

from ssm_jax.numerics import hardware
from ssm_jax.numerics.jaxprs import scalar_replacement


def scan(step: Callable, carry: PyTree, inputs: PyTree, reverse: bool = False) -> tuple[Any, Any]:
    """`lax.scan` for a carry of floats. It has reverse-mode derivatives only."""
    if not hardware.is_cpu():
        return jax.lax.scan(step, carry, inputs, reverse=reverse)
    example = jax.tree.map(lambda x: jnp.zeros(x.shape[1:], x.dtype), inputs)
    closed, constants = jax.closure_convert(step, carry, example)

    @jax.custom_vjp
    def run(constants: list, carry: PyTree, inputs: PyTree) -> tuple[Any, Any]:
        return _written_out(lambda c, x: closed(c, x, *constants), carry, inputs, reverse)

    def forward(*arguments: PyTree) -> tuple[tuple, tuple]:
        constants, carry, inputs = jax.tree.map(lambda x: x.value, arguments)
        is_varied = jax.tree.map(lambda x: x.perturbed, (arguments[0], arguments[2]))

        def recording(carry: PyTree, own: PyTree) -> tuple[PyTree, tuple]:
            new, output = closed(carry, own, *constants)
            return new, (carry, output)

        last, (carries, outputs) = _written_out(recording, carry, inputs, reverse)
        return (last, outputs), (carries, *eqx.partition((constants, inputs), is_varied))

    def backward(kept: tuple, cotangents: tuple) -> tuple:
        carries, (constants, inputs), (fixed_constants, fixed_inputs) = kept
        of_last = jax.tree.map(
            lambda x: jnp.zeros(x.shape, x.dtype) if isinstance(x, SymbolicZero) else x,
            cotangents[0],
        )
        is_used = jax.tree.map(lambda x: not isinstance(x, SymbolicZero), cotangents[1])

        def back(sums: tuple, own: tuple) -> tuple[tuple, PyTree]:
            carry, varied, fixed, of_output = own

            def moved(constants: list, carry: PyTree, varied: PyTree) -> tuple:
                given = eqx.combine(varied, fixed), *eqx.combine(constants, fixed_constants)
                new, output = closed(carry, *given)
                return new, eqx.filter(output, is_used)

            found = jax.vjp(moved, constants, carry, varied)[1]((sums[1], of_output))
            return (jax.tree.map(jnp.add, sums[0], found[0]), found[1]), found[2]

        start = jax.tree.map(jnp.zeros_like, constants), of_last
        rows = carries, inputs, fixed_inputs, eqx.filter(cotangents[1], is_used)
        sums, of_inputs = _written_out(back, start, rows, not reverse)
        return *sums, of_inputs

    run.defvjp(forward, backward, symbolic_zeros=True)
    return run(list(constants), carry, inputs)


def _written_out(step: Callable, carry: PyTree, inputs: PyTree, reverse: bool) -> tuple[Any, Any]:
    step, carry, inputs, restored = scalar_replacement.for_scan(step, carry, inputs)
    return restored(*jax.lax.scan(step, carry, inputs, reverse=reverse))
