"""Hashes of values and of jaxprs that are the same in every process.

They make the cache keys of models, and tell whether a checkpoint belongs to a call.
"""

import enum
import hashlib
import uuid
import weakref
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from ssm_jax.numerics.jaxprs import walk

_of_programs: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()


def digest(*values: Any) -> str:
    """32 hexadecimal digits, the same in every process."""
    return hashlib.sha256(repr(_plain(values)).encode()).hexdigest()[:32]


def _plain(value: Any) -> Any:
    if isinstance(value, tuple | list):
        return [_plain(each) for each in value]
    if value is None or isinstance(value, int | float | str | np.dtype | enum.Enum):
        return str(value)
    if isinstance(value, jax.core.Tracer):
        # Its value is not known, so it equals nothing.
        return uuid.uuid4().hex
    if walk.is_program(value):
        if value not in _of_programs:
            _of_programs[value] = of_results(value)
        return _of_programs[value]
    if isinstance(value, Mapping):
        return _plain(sorted(value.items()))
    if not hasattr(value, "__array__"):
        # Its text may hold an address.
        return type(value).__name__
    is_key = jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
    array = np.asarray(jax.random.key_data(value) if is_key else value)
    if array.dtype.kind == "f":
        # NaN has many spellings.
        array = np.where(np.isnan(array), np.nan, array)
    return array.dtype.name, array.shape, hashlib.sha256(array.tobytes()).hexdigest()


def of_results(program: Any, inputs: Sequence[str] | None = None, inline: bool = True) -> list[str]:
    """A digest of how each result is computed.

    Unlike the program's text, it ignores the names of functions and the order of independent
    operations, which for NumPyro's distributions differs from one process to the next. Without
    `inline`, a function that JAX has traced before is not gone through again.
    """

    def rule(equation: Any, operands: list[str]) -> list[str]:
        name, settings = equation.primitive.name, equation.params
        if inline and name in walk.CALLS:
            return of_results(walk.inner(equation), operands)
        named = [(key, settings[key]) for key in sorted(settings) if key != "name"]
        whole = digest(name, named, operands)
        return [f"{whole}.{number}" for number in range(len(equation.outvars))]

    def constant(value: Any, atom: Any) -> str:
        return digest(np.asarray(value) if isinstance(value, int | float) else value)

    inputs = inputs or [str(place) for place in range(walk.num_inputs(program))]
    return walk.interpret(program, inputs, rule, constant)


def of_constants(program: Any) -> str:
    """A digest of the arrays that a program and its inner programs have captured."""
    arrays: list[Any] = []
    for each in walk.nested_programs(program):
        jaxpr, constants = walk.opened(each)
        atoms = [atom for equation in walk.equations(each) for atom in equation.invars]
        arrays += constants
        arrays += [x.val for x in (*atoms, *jaxpr.outvars) if type(x) is Literal and np.ndim(x.val)]
    return digest(arrays)
