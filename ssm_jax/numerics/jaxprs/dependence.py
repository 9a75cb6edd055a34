"""Which inputs the results of a function depend on, and how, as read from its jaxpr.

It finds the elements that reach each result, the results that can be exactly 0, and the functions
that are discontinuous in their argument.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from jaxtyping import PyTree

from ssm_jax.numerics.jaxprs import numpy_rules, walk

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


def used_inputs(program: Any) -> list[bool]:
    """For each input, whether any result is computed from it. Inner programs use all of theirs."""

    def rule(equation: Any, bits: list[int]) -> list[int]:
        return [functools.reduce(operator.or_, bits, 0)] * len(equation.outvars)

    inputs = [1 << place for place in range(walk.num_inputs(program))]
    used = functools.reduce(operator.or_, walk.interpret(program, inputs, rule, lambda *_: 0), 0)
    return [bool(used & bit) for bit in inputs]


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
    rule = functools.partial(_apply, index=numpy_rules.constant_indices(program))
    return walk.interpret(program, inputs, rule, _of_constant)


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
        or ((name in _KEEP_ZERO or name in numpy_rules.MOVES) and all(zeros))
    ):
        return [None] * len(shapes)
    full = [
        _uniform(0, getattr(atom.aval, "shape", ())) if own is None else own
        for own, atom in zip(marks, equation.invars, strict=True)
    ]
    if name in numpy_rules.MOVES:
        return [*numpy_rules.moved(equation, full)]
    if len(shapes) != 1 or any(map(walk.is_program, settings.values())):
        return [_uniform(0, shape) for shape in shapes]
    if name == "gather" and (places := index(equation.invars[1])) is not None:
        return [numpy_rules.gathered(equation, full[0], places)]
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


def can_vanish(program: Any, inputs: Sequence[bool] | None = None) -> list[bool]:
    """For each result, whether a branch or a bound makes it exactly 0 for some arguments."""

    def constant(value: Any, atom: Any) -> bool:
        return not np.all(np.asarray(value)) if isinstance(atom, Literal) else _is_boolean(atom)

    if inputs is None:
        inputs = list(map(_is_boolean, walk.opened(program)[0].invars))
    return walk.interpret(program, inputs, _vanishing, constant)


def _is_boolean(atom: Any) -> bool:
    return getattr(atom.aval, "dtype", None) == np.bool_


def _vanishing(equation: Any, own: list[bool]) -> list[bool]:
    name = equation.primitive.name
    if name in walk.CALLS:
        return can_vanish(walk.inner(equation), own)
    if name in ("add", "sub"):
        return [all(own)]
    if name in ("select_n", "div", "pow", "integer_pow"):
        return [any(own[1:] if name == "select_n" else own[:1])]
    if name in ("mul", "max", "min", "sqrt") or name in _KEEP_ZERO or name in numpy_rules.MOVES:
        return [any(own)] * len(equation.outvars)
    return list(map(_is_boolean, equation.outvars))


def jumps_with(function: Callable[[Any], PyTree], argument: Any) -> bool:
    """Whether a function compares or rounds any real number that depends on its argument."""
    jumps = False

    def rule(equation: Any, varies: list[bool]) -> list[bool]:
        nonlocal jumps
        if any(varies) and not jumps:
            name = equation.primitive.name
            is_real = any(jnp.issubdtype(x.aval.dtype, jnp.floating) for x in equation.invars)
            jumps = name in _JUMPS and is_real
            if name in ("jit", "pjit", "scan") and equation.params.get("name") != "_gamma":
                inputs = [name == "scan" or each for each in varies]
                walk.interpret(walk.inner(equation), inputs, rule, lambda *_: False)
        return [any(varies)] * len(equation.outvars)

    walk.interpret(jax.make_jaxpr(function)(argument), [True], rule, lambda *_: False)
    return jumps
