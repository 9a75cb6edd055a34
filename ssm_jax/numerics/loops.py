"""`scan`, `while_loop` and `cond` tuned for a CPU or an accelerator, and parallel prefix scans.

A CPU gains by skipping work. An accelerator pays for each kernel, and more each time that the host
must wait for a value to choose a branch or end a loop.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ssm_jax.numerics import hardware, trees
from ssm_jax.numerics.jaxprs import scalar_replacement
from ssm_jax.numerics.linalg import linearised, matmul

_MOST_UNROLLED, _ROWS_A_KERNEL = 3, 8
# Steps share a trip of their loop only while all their jaxprs, which take time to compile, have
# fewer lines than this.
_LONGEST_TRIP = 4800
ROWS_A_TRIP = 2


def scan_first(
    count: Any, step: Callable, carry: Any, inputs: Any, reverse: bool = False
) -> tuple[Any, Any]:
    """`lax.scan` over the first `count` inputs, or all if it is `None`. Later outputs mean nothing.

    A count, which may be traced, is for a wide `vmap`, and the result then has no gradient. An
    accelerator would wait for the host to skip a step, so it takes them all.
    """
    length = len(jax.tree.leaves(inputs)[0])
    if count is None or not length or not hardware.is_cpu():
        return lax.scan(step, carry, inputs, reverse=reverse)
    step, carry, inputs, restored = scalar_replacement.for_scan(step, carry, inputs)

    def skip(carry: Any, own: Any) -> tuple[Any, Any]:
        return carry, jax.tree.map(jnp.zeros_like, step.eval_shape(carry, own)[1])

    def step_if_real(carry: Any, own: tuple[Array, Any]) -> tuple[Any, Any]:
        return lax.cond(own[0], step, skip, carry, own[1])

    is_real = jnp.arange(length) < count
    return restored(*lax.scan(step_if_real, carry, (is_real, inputs), reverse=reverse))


def scan(step: Callable, carry: Any, inputs: Any, reverse: bool = False) -> tuple[Any, Any]:
    """`lax.scan`, with fewer of the kernels that only store outputs and count steps.

    A step's scalars are stored together. Short steps go in pairs, which share that store and the
    counter, and need no copy of a carry that they read out of order.
    """
    if hardware.is_cpu():
        return lax.scan(step, carry, inputs, reverse=reverse)
    layout: dict[str, Any] = {}
    traced = jax.jit(step)
    is_short = ROWS_A_TRIP * _text_of(traced, carry, inputs).count("\n") < _LONGEST_TRIP

    def packed(carry: Any, own: Any) -> tuple[Any, Any]:
        carry, outputs = traced(carry, own)
        leaves, structure = jax.tree.flatten(outputs)
        kinds = [None if jnp.ndim(leaf) else _dtype_group(leaf) for leaf in leaves]
        layout.update(structure=structure, kinds=kinds, types=[jnp.result_type(x) for x in leaves])
        groups = {
            group: jnp.stack([x for x, kind in zip(leaves, kinds, strict=True) if kind == group])
            for group in filter(None, kinds)
        }
        return carry, (groups, [x for x, kind in zip(leaves, kinds, strict=True) if not kind])

    unroll = ROWS_A_TRIP if is_short else 1
    carry, (groups, others) = lax.scan(packed, carry, inputs, reverse=reverse, unroll=unroll)
    found = {group: iter(stack.T) for group, stack in groups.items()} | {None: iter(others)}
    pairs = zip(layout["kinds"], layout["types"], strict=True)
    leaves = [next(found[kind]).astype(own) if kind else next(found[None]) for kind, own in pairs]
    return carry, layout["structure"].unflatten(leaves)


def _text_of(traced: Any, carry: Any, inputs: Any) -> str:
    """The jaxpr of a jitted step, which the scan then need not trace again."""
    example = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], jnp.result_type(x)), inputs)
    return str(traced.trace(carry, example).jaxpr)


def _dtype_group(scalar: Any) -> str | None:
    """Scalars with one group can be stacked without loss."""
    name = str(jnp.result_type(scalar))
    return {"bool": "int32", "int32": "int32", "float32": name, "float64": name}.get(name)


def each_scalar(
    function: Callable, carry: Any, values: Any, reverse: bool = False
) -> tuple[Any, Any]:
    """Scan over one row's observations."""
    unroll = len(jax.tree.leaves(values)[0]) <= _MOST_UNROLLED
    return lax.scan(function, carry, values, reverse=reverse, unroll=unroll)


def cond(is_true: Array, if_true: Callable, if_false: Callable, *operands: Any) -> Any:
    """`lax.cond`. An accelerator takes both branches, and selects."""
    if hardware.is_cpu():
        return lax.cond(is_true, if_true, if_false, *operands)
    return trees.select(is_true, if_true(*operands), if_false(*operands))


def while_loop(unfinished: Callable, step: Callable, first: Any, stride: int) -> Any:
    """`lax.while_loop`. On an accelerator the host looks only after each `stride` steps."""

    def several(carry: Any) -> Any:
        return lax.fori_loop(0, stride, lambda _, c: trees.select(unfinished(c), step(c), c), carry)

    return lax.while_loop(unfinished, step if hardware.is_cpu() else several, first)


def map_first(function: Callable, count: Any, *inputs: Any) -> Any:
    """`jax.vmap(function)(*inputs)`, of which only the first `count` results mean anything.

    A CPU takes them in turn, so that the rest cost nothing and none waits for the slowest.
    """
    if not hardware.is_cpu():
        return jax.vmap(function)(*inputs)
    traced, size = jax.jit(function), len(jax.tree.leaves(inputs)[0])

    def fill(index: Array, found: Any) -> Any:
        new = traced(*trees.take(inputs, index))
        return jax.tree.map(lambda whole, part: whole.at[index].set(part), found, new)

    like = traced.eval_shape(*trees.take(inputs, 0))
    return lax.fori_loop(
        0, count, fill, jax.tree.map(lambda x: jnp.zeros((size, *x.shape), x.dtype), like)
    )


def carries(step: Callable[[Any, Any], Any], first: Any, inputs: Any) -> Any:
    """What each `carry = step(carry, input)` starts from. Short steps share their kernels.

    Not for a carry that is an index: XLA takes minutes and gigabytes to fuse a chain of gathers.
    """
    text = _text_of(traced := jax.jit(step), first, inputs)
    has_loop = "while[" in text or "scan[" in text
    is_short = not has_loop and _ROWS_A_KERNEL * text.count("\n") < _LONGEST_TRIP
    unroll = _ROWS_A_KERNEL if is_short else 1
    return lax.scan(lambda x, u: (traced(x, u), x), first, inputs, unroll=unroll)[1]


def prefixes(join: Callable[[Any, Any], Any], elements: Any, reverse: bool = False) -> Any:
    """Each element joined to all before it, or if `reverse` all after, by `join(earlier, later)`.

    It doubles their reach at each level (Hillis & Steele 1986). That is more arithmetic than
    `lax.associative_scan`, but half its depth, and one level to compile where it has 2 log(n).
    """
    count = len(jax.tree.leaves(elements)[0])
    place = jnp.arange(count, dtype=jnp.int32)[:: -1 if reverse else 1]

    def level(found: Any, gap: Any) -> tuple[Any, None]:
        other = jax.tree.map(lambda x: jnp.roll(x, -gap if reverse else gap, axis=0), found)
        joined = jax.vmap(join)(*((found, other) if reverse else (other, found)))
        return trees.select(place >= gap, joined, found), None

    if count < 2:
        return elements
    return lax.scan(level, elements, 2 ** np.arange((count - 1).bit_length(), dtype=np.int32))[0]


def scan_affine(step: Callable, first: Float[Array, " d"], inputs: Any) -> Any:
    """The outputs of `lax.scan` for a step that is affine in its carry, with depth log(rows)."""

    def coefficients(own: Any) -> tuple[Array, Array]:
        return linearised(lambda x: step(x, own)[0], jnp.zeros_like(first))[::-1]

    def composed(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        return matmul(b[0], a[0]), matmul(b[0], a[1]) + b[1]

    maps = trees.prepend((jnp.zeros(2 * first.shape), first), jax.vmap(coefficients)(inputs))
    return jax.vmap(step)(prefixes(composed, trees.take(maps, slice(-1)))[1], inputs)[1]
