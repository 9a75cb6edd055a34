"""A `vmap` that keeps the batch along the last axis of every array, for a CPU.

XLA vectorises only a long last axis, and `jax.vmap` puts the batch first, so a batch of 3 x 3
matrices is worked on number by number. Unlike `scalar_replacement` this keeps the arrays whole, so
it serves gradients and larger states, and compiles as few kernels as `jax.vmap` does.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from ssm_jax.numerics import hardware
from ssm_jax.numerics.jaxprs import walk
from ssm_jax.numerics.jaxprs.scalar_replacement import COSTLY, ELEMENTWISE, aligned
from ssm_jax.numerics.linalg import stored

T = TypeVar("T")
# A sum of more terms than this is not written out.
_LONGEST_SUM = 16
# A value that took more operations than this is stored before it is read many times.
_MOST_REPEATED = 3
_PADDING = 8
# Their settings name axes from the first, and so hold with one more at the end.
_BY_AXIS = {"concatenate", "stack", "split", "unstack", "rev", "squeeze", "cumsum"}
_BY_AXIS |= {f"reduce_{name}" for name in ("sum", "max", "min", "and", "or")}


class _Value(NamedTuple):
    """`work` counts the operations that XLA would repeat for each reader of an element."""

    array: Any
    is_batched: bool = False
    work: int = 0


def vmap(function: Callable[..., T]) -> Callable[..., T]:
    """As `jax.vmap` over the first axis of every argument. Take any derivative inside it."""

    def mapped(*arguments: PyTree) -> T:
        leaves = jax.tree.leaves(arguments)
        example = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), arguments)
        program, like = jax.make_jaxpr(function, return_shape=True)(*example)
        count = len(leaves[0])
        # Rows whose length is a high power of two would all compete for the same lines of cache.
        members = np.arange(count + _PADDING * (count % (8 * _PADDING) == 0)) % count
        batch = _Batch(len(members))
        given = [_Value(jnp.moveaxis(x[members], 0, -1), True) for x in leaves]
        results = [
            jnp.moveaxis(batch.spread(x), -1, 0)[:count] for x in batch.follow(program, given)
        ]
        return jax.tree.unflatten(jax.tree.structure(like), results)

    return mapped


def suits(state_size: int) -> bool:
    """Whether it is quicker than `jax.vmap`, whose matrix products serve a large state."""
    return hardware.is_cpu() and state_size <= _LONGEST_SUM


def in_blocks(function: Callable[..., T], most: int) -> Callable[..., T]:
    """`vmap`, of at most so many members at a time."""

    def mapped(*arguments: PyTree) -> T:
        count = len(jax.tree.leaves(arguments)[0])
        if count <= most:
            return vmap(function)(*arguments)
        blocks = jax.tree.map(
            lambda x: x.reshape(-1, math.gcd(count, most), *x.shape[1:]), arguments
        )
        found = lax.map(lambda block: vmap(function)(*block), blocks)
        return jax.tree.map(lambda x: x.reshape(count, *x.shape[2:]), found)

    return mapped


class _Batch(NamedTuple):
    width: int

    def follow(self, program: Any, inputs: list[_Value]) -> list[_Value]:
        def constant(value: Any, atom: Any) -> _Value:
            is_number = not isinstance(value, jax.Array) and hasattr(atom.aval, "dtype")
            return _Value(jnp.asarray(value, atom.aval.dtype) if is_number else value)

        return walk.interpret(program, inputs, self._apply, constant)

    def spread(self, value: _Value, shape: tuple[int, ...] | None = None) -> Array:
        """With the batch's axis, and broadcast to a member's `shape`."""
        array = value.array if value.is_batched else value.array[..., None]
        shape = array.shape[:-1] if shape is None else shape
        if math.prod(shape) > math.prod(array.shape[:-1]) and value.is_batched:
            array = _for_reuse(value).array
        return jnp.broadcast_to(array, (*shape, self.width))

    def _apply(self, equation: Any, operands: list[_Value]) -> list[_Value]:
        name, settings = equation.primitive.name, equation.params
        if not any(value.is_batched for value in operands):
            return [_Value(x) for x in walk.evaluate(equation, [x.array for x in operands])]
        if name in walk.CALLS or name.startswith(("remat", "checkpoint")):
            return self.follow(walk.inner(equation), operands)
        if name == "scan":
            return self._scan(equation, operands)
        if not equation.outvars:
            return []
        first, shape = operands[0], equation.outvars[0].aval.shape
        if name in ELEMENTWISE or name == "stop_gradient":
            full = [self.spread(x, shape) for x in operands]
            work = 1 + sum(
                x.work if x.array.size == full[0].size else _for_reuse(x).work for x in operands
            )
            return [_Value(walk.evaluate(equation, full)[0], True, 0 if name in COSTLY else work)]
        if name == "broadcast_in_dim":
            first = _for_reuse(first) if math.prod(shape) * self.width > first.array.size else first
            axes = *settings["broadcast_dimensions"], len(shape)
            wider = lax.broadcast_in_dim(first.array, (*shape, self.width), axes)
            return [first._replace(array=wider)]
        if name == "reshape" and settings["dimensions"] is None:
            return [first._replace(array=first.array.reshape(*shape, self.width))]
        if name == "transpose":
            return [first._replace(array=first.array.transpose(*settings["permutation"], -1))]
        if name == "reduce_sum" and 0 < math.prod(_sizes(first, settings["axes"])) <= _LONGEST_SUM:
            terms = jnp.moveaxis(first.array, settings["axes"], range(len(settings["axes"])))
            return [_total(jnp.unstack(terms.reshape(-1, *shape, self.width)), first.work)]
        if name == "dot_general" and math.prod(shape):
            summed, batch = settings["dimension_numbers"]
            if 0 < math.prod(_sizes(first, summed[0])) <= _LONGEST_SUM:
                factors = [self.spread(_for_reuse(x)) for x in operands]
                left, right = (jnp.unstack(x, axis=-2) for x in aligned(factors, summed, batch, 1))
                products = [
                    (a * b).reshape(*shape, self.width) for a, b in zip(left, right, strict=True)
                ]
                return [_total(products, 1)]
        work = max(x.work for x in operands)
        if name in _BY_AXIS:
            found = walk.evaluate(equation, [self.spread(x) for x in operands])
        else:
            mapped = [-1 if x.is_batched else None for x in operands]
            plain = jax.vmap(lambda *x: walk.evaluate(equation, x), mapped, -1)
            found = plain(*(x.array for x in operands))
        return [_Value(x, True, work) for x in found]

    def _scan(self, equation: Any, operands: list[_Value]) -> list[_Value]:
        settings, (fixed, carried) = equation.params, walk.scan_counts(equation.params)
        operands = [x._replace(work=0) for x in operands]
        same, first, inputs = (
            operands[:fixed],
            operands[fixed:][:carried],
            operands[fixed:][carried:],
        )
        # A counter should stay a single number, so that what it indexes is only sliced.
        flags = [x.is_batched or jnp.issubdtype(x.array.dtype, jnp.floating) for x in first]
        results: list[_Value] = []

        def arrays(values: list[_Value]) -> list[Array]:
            return [
                self.spread(x) if flag else x.array for x, flag in zip(values, flags, strict=False)
            ]

        def step(carry: list[Array], own: list[Array]) -> tuple[list[Array], list[Array]]:
            sliced = [x._replace(array=array) for x, array in zip(inputs, own, strict=True)]
            results[:] = self.follow(
                walk.inner(equation), [*same, *map(_Value, carry, flags), *sliced]
            )
            return arrays(results), [x.array for x in results[carried:]]

        stacks = [x.array for x in inputs]
        while not all(flags):
            example = [jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for x in stacks]
            jax.eval_shape(lambda *given: step(*given), arrays(first), example)
            if flags == (
                wider := [a or x.is_batched for a, x in zip(flags, results, strict=False)]
            ):
                break
            flags = wider
        options = {name: settings[name] for name in ("length", "reverse", "unroll")}
        last, outputs = lax.scan(step, arrays(first), stacks, **options)
        kinds = flags + [x.is_batched for x in results[carried:]]
        return list(map(_Value, last + outputs, kinds))


def _sizes(value: _Value, axes: Any) -> list[int]:
    return [value.array.shape[axis] for axis in axes]


def _total(terms: Sequence[Array], work: int) -> _Value:
    return _Value(functools.reduce(jnp.add, terms), True, len(terms) * (work + 1) - 1)


def _for_reuse(value: _Value) -> _Value:
    is_cheap = value.work <= _MOST_REPEATED or not jnp.issubdtype(value.array.dtype, jnp.floating)
    return value if is_cheap else _Value(stored(value.array), value.is_batched)
