"""Runs a loop over small arrays on a CPU as one compiled function, as a C program would.

XLA otherwise launches a kernel for every few operations, which takes longer than they do, and
compiles each kernel apart. A step that is not plain arithmetic on small arrays is left as it is,
and so is every loop on an accelerator or outside JAX 0.12. The results have no derivatives.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jaxtyping import Array, PyTree

from ssm_jax.numerics import hardware, trees
from ssm_jax.numerics.jaxprs.scalar_replacement import in_scalars
from ssm_jax.numerics.linalg import stored


def call(function: Callable, *arguments: PyTree) -> Any:
    """`function(*arguments)`."""
    written_out = _in_scalars(function := jax.jit(function), arguments)
    return (_as_one_kernel(written_out) if written_out else function)(*arguments)


def scan(step: Callable, carry: PyTree, inputs: PyTree, reverse: bool = False) -> tuple[Any, Any]:
    """`lax.scan`, for a step whose outputs are floats."""
    if written_out := _in_scalars(step := jax.jit(step), (carry, _one_of(inputs))):
        return _packed_scan(written_out, carry, inputs, reverse)
    return lax.scan(step, carry, inputs, reverse=reverse)


def mapped(function: Callable, *inputs: PyTree) -> Any:
    """`jax.vmap(function)(*inputs)`, for a function whose results are floats."""
    if written_out := _in_scalars(function := jax.jit(function), _one_of(inputs)):
        return _packed_scan(lambda _, own: (None, written_out(*own)), None, inputs, False)[1]
    return jax.vmap(function)(*inputs)


def vectorised(function: Callable, *inputs: PyTree) -> Any:
    """`jax.vmap(function)(*inputs)` within a loop, with each number vectorised apart."""
    function = jax.jit(function)
    written_out = hardware.is_cpu() and in_scalars(function, _one_of(inputs), for_batch=True)
    return jax.vmap(written_out or function)(*inputs)


def _packed_scan(step: Callable, carry: PyTree, inputs: PyTree, reverse: bool) -> tuple[Any, Any]:
    """Rows are read from one array and written to another.

    XLA keeps a loop's kernels apart if two that touch large arrays could run at the same time.
    """
    like, outputs = _one_of(inputs), []

    def packed(carry: PyTree, row: Array) -> tuple[PyTree, Array]:
        own = jax.tree.map(
            lambda x, to: x.astype(to.dtype), trees.unflatten(stored(row), like), like
        )
        carry, found = step(carry, own)
        outputs.append(jax.eval_shape(lambda: found))
        return carry, trees.flatten(found)

    loop = _as_one_kernel(lambda first, rows: lax.scan(packed, first, rows, reverse=reverse))
    carry, rows = loop(carry, jax.vmap(trees.flatten)(inputs))
    return carry, jax.vmap(lambda row: trees.unflatten(row, outputs[0]))(rows)


def _one_of(inputs: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), inputs)


def _in_scalars(function: Callable, example: tuple) -> Callable | None:
    # The attributes below are no promise of XLA's. That of JAX 0.10 aborts on an unused argument.
    is_able = hardware.is_cpu() and jax.__version_info__[:2] == (0, 12)
    return in_scalars(function, example, for_batch=False) if is_able else None


def _as_one_kernel(function: Callable) -> Callable:
    from jax.experimental.scheduling_groups import xla_metadata_call

    return xla_metadata_call(function, xla_cpu_small_call="true", inlineable="false")
