"""Proves from its jaxpr that a function is affine, as the Kalman filter needs a model to be.

Probing a function at some points cannot tell `x` from `maximum(x, -1e9)`. Instead each value in
its traced program is given a `Kind`, and any operation without a rule here gives `OTHER`.
"""

import enum
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from ssm_jax.numerics.jaxprs import walk


class Kind(enum.Enum):
    """How every element of an array depends on the variables `z`."""

    CONSTANT = "not at all"
    FALSE = "a test that always fails, such as exp(z) == 0"
    AFFINE = "a + b.z"
    EXPONENTIAL = "exp(a + b.z)"
    MONOMIAL = "c exp(a + b.z), where c may have any sign"
    OTHER = "in some other way"


CONSTANT, FALSE, AFFINE, EXPONENTIAL, MONOMIAL, OTHER = Kind

# Operations that only move elements about, and the operands that they take them from.
_ALL, _FIRST = slice(None), slice(1)
_MOVES = {
    **dict.fromkeys(("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev"), _FIRST),
    **dict.fromkeys(("slice", "dynamic_slice", "gather", "split", "unstack", "tile"), _FIRST),
    **dict.fromkeys(("copy", "concatenate", "stack", "pad"), _ALL),
    "convert_element_type": _FIRST,
    "select_n": slice(1, None),
    "dynamic_update_slice": slice(2),
    "scatter": slice(0, 3, 2),
}
_SUMS = ("add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "scatter-add", "scatter_add")
_POWERS = ("pow", "integer_pow", "sqrt", "rsqrt", "square")
_CALLS = ("jit", "pjit", "closed_call", "checkpoint", "remat2")


def dependence(function: Callable[..., Any], *args: Any) -> Callable[[Sequence[Kind]], list[Kind]]:
    """Trace `function`, and map the kinds of its arguments' leaves to those of its result's."""
    return functools.partial(_propagate, jax.make_jaxpr(function)(*args))


def is_affine(function: Callable[..., Any], *args: Any) -> bool:
    """Whether `function` is affine in all its arguments jointly. False may mean unproven."""
    kinds = dependence(function, *args)([AFFINE] * len(jax.tree.leaves(args)))
    return set(kinds) <= {CONSTANT, AFFINE}


def _propagate(program: Any, inputs: Sequence[Kind]) -> list[Kind]:
    def rule(equation: Any, kinds: list[Kind]) -> list[Kind]:
        is_real = [jnp.issubdtype(atom.aval.dtype, jnp.floating) for atom in equation.outvars]
        results = zip(_apply(equation, kinds), is_real, strict=True)
        return [kind if real or kind in (CONSTANT, FALSE) else OTHER for kind, real in results]

    return walk.interpret(program, inputs, rule, lambda *_: CONSTANT)


def _apply(equation: Any, kinds: list[Kind]) -> list[Kind]:
    name, settings = equation.primitive.name, equation.params
    if set(kinds) <= {CONSTANT}:
        return [CONSTANT] * len(equation.outvars)
    if name in _CALLS:
        return _propagate(settings.get("jaxpr") or settings["call_jaxpr"], kinds)
    if name == "eq" and kinds[0] is EXPONENTIAL and getattr(equation.invars[1], "val", 1) == 0:
        return [FALSE]
    if name == "select_n" and kinds[0] is FALSE:
        return [kinds[1]]
    if name == "cond" and kinds[0] is CONSTANT:
        branches = [_propagate(branch, kinds[1:]) for branch in settings["branches"]]
        return [_either(*each) for each in zip(*branches, strict=True)]
    if name == "scan":
        return _scan(settings, kinds)
    return [_elementary(name, kinds)] * len(equation.outvars)


def _scan(settings: dict[str, Any], kinds: list[Kind]) -> list[Kind]:
    start, count = walk.scan_counts(settings)
    while True:
        results, carried = _propagate(settings["jaxpr"], kinds), kinds[start : start + count]
        widened = [_either(*pair) for pair in zip(carried, results, strict=False)]
        if widened == carried:
            return widened + results[count:]
        kinds = kinds[:start] + widened + kinds[start + count :]


def _either(*kinds: Kind) -> Kind:
    """The kind of an array whose elements are each of one of `kinds`."""
    found = set(kinds)
    if len(found) == 1:
        return kinds[0]
    if found == {CONSTANT, AFFINE}:
        return AFFINE
    return MONOMIAL if found <= {CONSTANT, EXPONENTIAL, MONOMIAL} else OTHER


def _elementary(name: str, kinds: list[Kind]) -> Kind:
    varying = [kind for kind in kinds if kind is not CONSTANT]
    if FALSE in kinds:
        return FALSE if name == "broadcast_in_dim" else OTHER
    if name in _MOVES:
        # An index or a condition that varies is not a float, so it is already OTHER.
        return OTHER if OTHER in kinds else _either(*kinds[_MOVES[name]])
    if set(varying) == {AFFINE}:
        scaled = name in ("mul", "dot_general") or (name == "div" and kinds[0] is AFFINE)
        if name in _SUMS or (scaled and len(varying) == 1):
            return AFFINE
        return EXPONENTIAL if name == "exp" else OTHER
    if set(varying) <= {EXPONENTIAL, MONOMIAL}:
        if name in ("mul", "div"):
            return _either(*kinds)
        if name in _POWERS and set(kinds[1:]) <= {CONSTANT}:
            return kinds[0]
        return AFFINE if name == "log" else OTHER
    return OTHER
