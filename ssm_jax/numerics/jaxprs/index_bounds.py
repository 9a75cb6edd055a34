"""Finds indices that are out of range, which JAX clamps in a read and drops in a write.

Such an index is harmless in a branch that `jnp.where` discards. So the program is run twice, once
with each out-of-range access perturbed, and only a difference in its results counts.
"""

import functools
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int32, PyTree

from ssm_jax.numerics import trees
from ssm_jax.numerics.jaxprs import numpy_rules, walk

_MODES = lax.GatherScatterMode
# These clamp and drop on purpose.
_LIBRARIES = re.compile(r"[\\/](jax[\\/]_src|equinox|diffrax|lineax|numpyro)[\\/]")


class OutOfRange(NamedTuple):
    """An index into an axis of some length. The length is 0 if every index was in range."""

    element: Int32[Array, ""]
    length: Int32[Array, ""]
    is_write: Bool[Array, ""]


def _none() -> OutOfRange:
    return OutOfRange(jnp.int32(0), jnp.int32(0), jnp.bool_(False))


def _first(earlier: OutOfRange, later: OutOfRange) -> OutOfRange:
    return trees.select(earlier.length > 0, earlier, later)


def _indices(equation: Any) -> list[tuple[int, int | None, int, int]]:
    """Each index's operand and place on its last axis, then the array's length and the slice's."""
    name, settings = equation.primitive.name, equation.params
    if name == "dynamic_slice":
        pairs = zip(equation.invars[0].aval.shape, settings["slice_sizes"], strict=True)
        return [(1 + axis, None, *pair) for axis, pair in enumerate(pairs)]
    if name == "gather" and settings["mode"] == _MODES.PROMISE_IN_BOUNDS:
        axes, sizes = settings["dimension_numbers"].start_index_map, settings["slice_sizes"]
    elif name.startswith("scatter") and settings["mode"] != _MODES.CLIP:
        axes = settings["dimension_numbers"].scatter_dims_to_operand_dims
        sizes = (1,) * equation.invars[0].aval.ndim
    else:
        return []
    shape = equation.invars[0].aval.shape
    return [(1, place, shape[axis], sizes[axis]) for place, axis in enumerate(axes)]


def _own_programs(equation: Any) -> Sequence[Any]:
    name = equation.primitive.name
    if name not in ("jit", "pjit", "scan", "cond"):
        return ()
    found = equation.params["branches"] if name == "cond" else [walk.inner(equation)]
    sources = [walk.opened(each)[0].debug_info.func_src_info or "" for each in found]
    return () if all(map(_LIBRARIES.search, sources)) else found


def is_possible(program: Any) -> bool:
    """Whether a program has an index that is not plainly in range."""
    constant = numpy_rules.constant_indices(program)
    for equation in walk.equations(program):
        for operand, place, length, size in _indices(equation):
            if (index := constant(equation.invars[operand])) is None:
                return True
            index = index if place is None else index[..., place]
            if np.any((index < 0) | (index > length - size)):
                return True
        if any(map(is_possible, _own_programs(equation))):
            return True
    return False


def find(function: Callable[[], PyTree]) -> tuple[OutOfRange, Bool[Array, ""]]:
    """The first out-of-range index in `function()`, and whether its results depend on one."""
    program = jax.make_jaxpr(function)()
    if not is_possible(program):
        return _none(), jnp.bool_(False)
    (plain, fault), (perturbed, _) = (_run(program, perturbs, ()) for perturbs in (False, True))
    differences = [jnp.any((a != b) & (a == a)) for a, b in zip(plain, perturbed, strict=True)]
    return fault, functools.reduce(jnp.logical_or, differences, jnp.bool_(False))


def _run(program: Any, perturbs: bool, operands: Sequence[Any]) -> tuple[list[Any], OutOfRange]:
    fault = _none()

    def rule(equation: Any, values: list[Any]) -> list[Any]:
        nonlocal fault
        if _indices(equation):
            results, own = _index(equation, values, perturbs)
        elif any(map(is_possible, inside := _own_programs(equation))):
            runs = [functools.partial(_run, each, perturbs) for each in inside]
            results, own = _nested(equation, runs, values)
        else:
            return walk.evaluate(equation, values)
        fault = _first(fault, own)
        return results

    results = walk.interpret(program, operands, rule)
    return results, fault


def _nested(equation: Any, runs: list[Any], values: list[Any]) -> tuple[list[Any], OutOfRange]:
    name, settings = equation.primitive.name, equation.params
    if name == "cond":
        return lax.switch(values[0], runs, values[1:])
    if name != "scan":
        return runs[0](values)
    start, count = walk.scan_counts(settings)

    def step(carry: tuple[list[Any], OutOfRange], row: list[Any]) -> tuple[Any, list[Any]]:
        results, fault = runs[0]([*values[:start], *carry[0], *row])
        return (results[:count], _first(carry[1], fault)), results[count:]

    first, rows = (values[start : start + count], _none()), values[start + count :]
    (last, fault), stacked = lax.scan(step, first, rows, settings["length"], settings["reverse"])
    return last + stacked, fault


def _index(equation: Any, values: list[Any], perturbs: bool) -> tuple[list[Any], OutOfRange]:
    name, fault = equation.primitive.name, _none()
    is_write = name.startswith("scatter")
    for operand, place, length, size in _indices(equation):
        index = jnp.asarray(values[operand])
        index = jnp.ravel(index if place is None else index[..., place]).astype(jnp.int32)
        if index.size:
            outside = (index < 0) | (index > length - size)
            worst = index[outside.argmax()]
            # A negative index has been wrapped round once already.
            written = jnp.where(worst < 0, worst - length, worst + size - 1)
            own = OutOfRange(written, outside.any() * jnp.int32(length), jnp.bool_(is_write))
            fault = _first(fault, own)
    if is_write or not perturbs:
        changes = {"mode": _MODES.CLIP} if perturbs else {}
        return walk.evaluate(equation, values, **changes), fault
    (value,), is_inside = walk.evaluate(equation, values), fault.length == 0
    if name == "gather":
        marks = [jnp.ones(jnp.shape(values[0]), bool), values[1]]
        (is_inside,) = walk.evaluate(equation, marks, mode=_MODES.FILL_OR_DROP, fill_value=False)
    if jnp.issubdtype(value.dtype, jnp.floating):
        return [jnp.where(is_inside, value, 0.75 * value + 0.0123)], fault
    is_whole = jnp.issubdtype(value.dtype, jnp.integer) or value.dtype == bool
    return [jnp.where(is_inside, value, value ^ True) if is_whole else value], fault
