"""Digests of values and of traced programs. Checkpoints hold them, so they may not change."""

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

from ssm_jax.numerics.jaxprs.walk import CALLS, inner, is_program, opened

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
    if is_program(value):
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
    jaxpr, constants = opened(program)
    known = dict(zip(jaxpr.constvars, map(digest, constants), strict=False))
    known |= zip(jaxpr.invars, inputs or map(str, range(len(jaxpr.invars))), strict=True)

    def read(atom: Any) -> str:
        return digest(np.asarray(atom.val)) if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        operands, settings = [read(atom) for atom in equation.invars], equation.params
        if inline and equation.primitive.name in CALLS:
            outputs = of_results(inner(equation), operands)
        else:
            named = [(name, settings[name]) for name in sorted(settings) if name != "name"]
            whole = digest(equation.primitive.name, named, operands)
            outputs = [f"{whole}.{number}" for number in range(len(equation.outvars))]
        known |= zip(equation.outvars, outputs, strict=True)
    return [read(atom) for atom in jaxpr.outvars]
