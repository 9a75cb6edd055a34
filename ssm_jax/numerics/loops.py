"""A scan that stops early, so that one program serves tables of many lengths."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax


def scan_first(
    count: Any, step: Callable, carry: Any, inputs: Any, reverse: bool = False
) -> tuple[Any, Any]:
    """`lax.scan` over the first `count` inputs, or all if it is `None`. Later outputs are 0.

    With a count, which may be traced, it has no gradient.
    """
    length = len(jax.tree.leaves(inputs)[0])
    if count is None or not length:
        return lax.scan(step, carry, inputs, reverse=reverse)

    def at(place: Any) -> Any:
        return jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, place, 0, False), inputs)

    def turn(_: Any, both: tuple) -> tuple:
        carry, outputs, place = both
        carry, output = traced(carry, at(place))
        outputs = jax.tree.map(
            lambda whole, x: lax.dynamic_update_index_in_dim(whole, x, place, 0), outputs, output
        )
        return carry, outputs, place - 1 if reverse else place + 1

    traced, first = jax.jit(step), jnp.uint32(count - 1 if reverse else 0)
    like = traced.eval_shape(carry, at(first))[1]
    blank = jax.tree.map(lambda x: jnp.zeros((length, *x.shape), x.dtype), like)
    return lax.fori_loop(0, count, turn, (carry, blank, first))[:2]
