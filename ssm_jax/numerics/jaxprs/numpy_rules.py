"""NumPy versions of the JAX primitives that move elements about or compute constant indices.

An analysis can then follow each element of an array through a jaxpr, as a Python object.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from ssm_jax.numerics import trees
from ssm_jax.numerics.jaxprs import walk

# Operations that only move elements about. Each takes the parameters, then the operands.
MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": lambda s, x: _broadcast(x, s),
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


def constant_indices(program: Any) -> Callable[[Any], np.ndarray | None]:
    """A function that gives a variable's value if it is a constant integer, or else `None`."""

    def constant(value: Any, atom: Any) -> np.ndarray | None:
        is_index = _is_integer(atom) and not isinstance(value, jax.core.Tracer)
        return np.asarray(value) if is_index else None

    def fold(equation: Any, values: list[Any]) -> list[Any]:
        name, results = equation.primitive.name, equation.outvars
        if all(value is not None for value in values):
            if name == "broadcast_in_dim":
                return [_broadcast(values[0], equation.params)]
            if name in _FOLDED and _is_integer(results[0]):
                return [np.asarray(_FOLDED[name](*values))]
        return [None] * len(results)

    return walk.variables(program, [None] * walk.num_inputs(program), fold, constant)


def _is_integer(atom: Any) -> bool:
    return getattr(getattr(atom.aval, "dtype", None), "kind", "f") in "biu"


def _broadcast(array: np.ndarray, settings: dict[str, Any]) -> np.ndarray:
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
        (taken,) = walk.evaluate(equation, [numbers, places.astype(np.int32)], **changes)
    return np.asarray(operand.ravel()[np.asarray(taken)], object)


def terms(equation: Any, indices: dict[int, np.ndarray]) -> np.ndarray:
    """For each number of a result that is a sum, which numbers of the operands are its terms.

    The operands at the places in `indices` are constant, and are not counted.
    """
    like = {n: atom.aval for n, atom in enumerate(equation.invars) if n not in indices}

    def result(numbers: Any) -> Any:
        given = indices | trees.unflatten(numbers, like)
        return walk.evaluate(equation, [given[n] for n in sorted(given)])[0].ravel()

    units = np.eye(sum(x.size for x in like.values()), dtype=equation.outvars[0].aval.dtype)
    with jax.core.eval_context():
        return np.asarray(jax.jit(jax.vmap(result))(units)).T != 0
