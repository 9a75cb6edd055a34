"""Reading traced programs. The one place that knows how JAX's versions differ in them."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

CALLS = {"jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call"}
# Operations that only move elements about, in NumPy.
MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": lambda s, x: broadcast(x, s),
    "reshape": lambda s, x: x.transpose(s["dimensions"] or range(x.ndim)).reshape(s["new_sizes"]),
    "squeeze": lambda s, x: x.squeeze(s["dimensions"]),
    "transpose": lambda s, x: x.transpose(s["permutation"]),
    "rev": lambda s, x: np.flip(x, s["dimensions"]),
    "concatenate": lambda s, *xs: np.concatenate(xs, s["dimension"]),
    "stack": lambda s, *xs: np.stack(xs, s["axis"]),
    "split": lambda s, x: np.split(x, np.cumsum(s["sizes"])[:-1], s["axis"]),
    "unstack": lambda s, x: list(np.moveaxis(x, s["axis"], 0)),
    "slice": lambda s, x: x[
        tuple(map(slice, s["start_indices"], s["limit_indices"], s["strides"] or [1] * x.ndim))
    ],
}
_FOLDED: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "lt": np.less,
    "convert_element_type": lambda x: x,
    "select_n": lambda which, *cases: np.choose(which, cases),
}


def is_program(value: Any) -> bool:
    """Whether a value is a jaxpr, closed or not."""
    return hasattr(value, "eqns")


def opened(program: Any) -> tuple[Any, Sequence[Any]]:
    """A program's jaxpr, and the values of its constants."""
    return getattr(program, "jaxpr", program), getattr(program, "consts", ())


def inner(equation: Any) -> Any:
    """The program that a call or a scan runs."""
    return next(filter(is_program, equation.params.values()))


def scan_counts(settings: dict[str, Any]) -> tuple[int, int]:
    """How many of a scan's first operands are constant, and how many of the next are carried."""
    if "num_carry" in settings:
        return settings["num_consts"], settings["num_carry"]
    constant, carried, _ = map(len, settings["ft_in"].unpack())
    return constant, carried


def evaluate(equation: Any, operands: Sequence[Any], **changes: Any) -> list[Any]:
    """The results of one operation, perhaps with other settings."""
    primitive = equation.primitive
    bound = primitive.get_bind_params(equation.params | changes)
    functions, settings = bound if isinstance(bound, tuple) else ((), bound)
    results = primitive.bind(*functions, *operands, **settings)
    return list(results) if primitive.multiple_results else [results]


def whole_constants(program: Any) -> Callable[[Any], np.ndarray | None]:
    """Gives the value of a variable that is a constant index, and `None` for any other."""
    jaxpr, constants = opened(program)
    known = {
        variable: value
        for variable, value in zip(jaxpr.constvars, constants, strict=False)
        if not isinstance(value, jax.core.Tracer)
    }

    def read(atom: Any) -> np.ndarray | None:
        value = atom.val if isinstance(atom, Literal) else known.get(atom)
        is_whole = getattr(getattr(atom.aval, "dtype", None), "kind", "f") in "biu"
        return np.asarray(value) if is_whole and value is not None else None

    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if name in _FOLDED or name == "broadcast_in_dim":
            values: list[Any] = [read(atom) for atom in equation.invars]
            if all(value is not None for value in values):
                fold = _FOLDED.get(name, lambda x, e=equation: broadcast(x, e.params))
                known[equation.outvars[0]] = fold(*values)
    return read


def broadcast(array: np.ndarray, settings: dict[str, Any]) -> np.ndarray:
    """`lax.broadcast_in_dim` in NumPy."""
    own = dict(zip(settings["broadcast_dimensions"], array.shape, strict=True))
    shape = settings["shape"]
    return np.broadcast_to(array.reshape([own.get(i, 1) for i in range(len(shape))]), shape)


def moved(equation: Any, operands: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The results of one of the `MOVES`, on arrays of objects."""
    found = MOVES[equation.primitive.name](equation.params, *operands)
    return [np.asarray(x, object) for x in (found if isinstance(found, list) else [found])]


def gathered(equation: Any, operand: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The result of a gather at constant places, from an array of objects. They are clipped."""
    with jax.ensure_compile_time_eval():
        numbers = np.arange(operand.size, dtype=np.int32).reshape(operand.shape)
        changes = {"mode": jax.lax.GatherScatterMode.CLIP, "fill_value": None}
        (taken,) = evaluate(equation, [numbers, places.astype(np.int32)], **changes)
    return np.asarray(operand.ravel()[np.asarray(taken)], object)
