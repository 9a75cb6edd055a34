"""What the results of a traced program depend on, read from its operations."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from jaxtyping import PyTree

from ssm_jax.numerics.jaxprs import walk

# For each element of an array, an integer whose bits name the sources that reach it. `None` stands
# for an array that is all zeros, through which nothing passes in a product.
Marks = np.ndarray | None
_JUMPS = {"lt", "le", "gt", "ge", "floor", "ceil", "round", "argmax", "argmin", "while"}
_PRODUCTS = {"mul", "dot_general"}
_KEEP_ZERO = {"add", "add_any", "sub", "neg", "abs", "sign", "sinh", "tanh", "asinh", "expm1"}
_KEEP_ZERO |= {"log1p", "copy", "convert_element_type", "reduce_sum", "cumsum", "square"}
_ACROSS = {"dot_general", "gather", "dynamic_slice", "dynamic_update_slice", "pad", "sort"}
_ACROSS |= {"cholesky", "triangular_solve"}


def reaching(function: Callable[..., PyTree], sources: PyTree, *others: PyTree) -> PyTree:
    """For each leaf of the result, the elements of `sources` that reach it, as bits of an integer.

    Every branch counts, however rarely it is taken. What passes only through a loop of unknown
    length, such as an adaptive solver's, is not followed.
    """
    program, like = jax.make_jaxpr(function, return_shape=True)(sources, *others)
    marks: list[Marks] = []
    used = 0
    for leaf in jax.tree.leaves(sources):
        bits = [1 << (used + element) for element in range(leaf.size)]
        marks.append(np.array(bits, object).reshape(leaf.shape))
        used += leaf.size
    marks += [_uniform(0, jnp.shape(leaf)) for leaf in jax.tree.leaves(others)]
    return jax.tree.unflatten(jax.tree.structure(like), map(_union, _follow(program, marks)))


def _uniform(bits: int, shape: tuple[int, ...]) -> np.ndarray:
    return np.broadcast_to(np.array(bits, object), shape)


def _union(*marks: Marks) -> int:
    each = (bits for own in marks if own is not None for bits in set(own.flat))
    return functools.reduce(operator.or_, each, 0)


def _of_constant(value: Any, atom: Any) -> Marks:
    is_number = jnp.issubdtype(atom.aval.dtype, jnp.number)
    is_zero = is_number and not isinstance(value, jax.core.Tracer) and not np.any(np.asarray(value))
    return None if is_zero else _uniform(0, atom.aval.shape)


def _follow(program: Any, inputs: Sequence[Marks]) -> list[Marks]:
    (jaxpr, constants), index = walk.opened(program), walk.whole_constants(program)
    known = {
        v: _of_constant(value, v) for v, value in zip(jaxpr.constvars, constants, strict=False)
    }
    known |= zip(jaxpr.invars, inputs, strict=True)

    def read(atom: Any) -> Marks:
        return _of_constant(atom.val, atom) if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        results = _apply(equation, [read(atom) for atom in equation.invars], index)
        known |= zip(equation.outvars, results, strict=True)
    return [read(atom) for atom in jaxpr.outvars]


def _apply(equation: Any, marks: list[Marks], index: Callable) -> list[Marks]:
    name, settings = equation.primitive.name, equation.params
    shapes = [getattr(atom.aval, "shape", ()) for atom in equation.outvars]
    zeros = [own is None for own in marks]
    if name in walk.CALLS or name in ("checkpoint", "remat2"):
        return _follow(walk.inner(equation), marks)
    if name == "scan":
        return _scan(equation, marks, shapes)
    if name == "cond":
        branches = zip(*(_follow(b, marks[1:]) for b in settings["branches"]), strict=True)
        return [_uniform(_union(marks[0], *b), s) for b, s in zip(branches, shapes, strict=True)]
    if (
        (name in _PRODUCTS and any(zeros))
        or (name in ("div", "gather", "dynamic_slice") and zeros[0])
        or ((name in _KEEP_ZERO or name in walk.MOVES) and all(zeros))
    ):
        return [None] * len(shapes)
    full = [
        _uniform(0, getattr(atom.aval, "shape", ())) if own is None else own
        for own, atom in zip(marks, equation.invars, strict=True)
    ]
    if name in walk.MOVES:
        return [*walk.moved(equation, full)]
    if len(shapes) != 1 or any(map(walk.is_program, settings.values())):
        return [_uniform(0, shape) for shape in shapes]
    if name == "gather" and (places := index(equation.invars[1])) is not None:
        return [walk.gathered(equation, full[0], places)]
    is_across = name in _ACROSS or name.startswith(("scatter", "cum", "reduce"))
    if full and not is_across and all(own.shape in ((), shapes[0]) for own in full):
        either = functools.reduce(np.bitwise_or, full)
        return [np.broadcast_to(np.asarray(either, object), shapes[0])]
    return [_uniform(_union(*full), shapes[0])]


def _scan(equation: Any, marks: list[Marks], shapes: list[tuple[int, ...]]) -> list[Marks]:
    start, count = walk.scan_counts(equation.params)
    rows = [x if x is None else _uniform(_union(x), x.shape[1:]) for x in marks[start + count :]]
    carried = [_union(own) for own in marks[start : start + count]]
    while True:
        carry = [_uniform(bits, shape) for bits, shape in zip(carried, shapes, strict=False)]
        results = [*map(_union, _follow(walk.inner(equation), marks[:start] + carry + rows))]
        wider = [a | b for a, b in zip(carried, results, strict=False)]
        if wider == carried:
            return [*map(_uniform, wider + results[count:], shapes)]
        carried = wider


def can_vanish(program: Any, inputs: Sequence[bool] = ()) -> list[bool]:
    """For each result, whether a branch or a bound makes it exactly 0 for some arguments."""
    jaxpr = walk.opened(program)[0]
    known = dict(zip(jaxpr.invars, inputs, strict=False))

    def read(atom: Any) -> bool:
        if isinstance(atom, Literal):
            return not np.all(np.asarray(atom.val))
        return known.get(atom, atom.aval.dtype == bool)

    for equation in jaxpr.eqns:
        name, own = equation.primitive.name, [read(atom) for atom in equation.invars]
        if name in walk.CALLS:
            known |= zip(equation.outvars, can_vanish(walk.inner(equation), own), strict=True)
        elif name in ("add", "sub"):
            known[equation.outvars[0]] = all(own)
        elif name in ("select_n", "div", "pow", "integer_pow"):
            known[equation.outvars[0]] = any(own[1:] if name == "select_n" else own[:1])
        elif name in ("mul", "max", "min", "sqrt") or name in _KEEP_ZERO or name in walk.MOVES:
            known |= dict.fromkeys(equation.outvars, any(own))
    return [read(atom) for atom in jaxpr.outvars]


def jumps_with(function: Callable[[Any], PyTree], argument: Any) -> bool:
    """Whether a function compares or rounds any real number that depends on its argument."""
    return _jumps(jax.make_jaxpr(function)(argument), [True])


def _jumps(program: Any, inputs: Sequence[bool]) -> bool:
    jaxpr = walk.opened(program)[0]
    moved = {variable for variable, moves in zip(jaxpr.invars, inputs, strict=True) if moves}
    for equation in jaxpr.eqns:
        own = [not isinstance(atom, Literal) and atom in moved for atom in equation.invars]
        if not any(own):
            continue
        name = equation.primitive.name
        is_real = any(jnp.issubdtype(atom.aval.dtype, jnp.floating) for atom in equation.invars)
        if name in _JUMPS and is_real:
            return True
        is_nested = name in ("jit", "pjit", "scan") and equation.params.get("name") != "_gamma"
        if is_nested and _jumps(walk.inner(equation), [name == "scan" or x for x in own]):
            return True
        moved.update(equation.outvars)
    return False
