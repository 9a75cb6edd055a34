"""Turns mistakes in a user's methods, which JAX reports obscurely or not at all, into errors.

Each is raised as a `ModelError` that names the method and says what to write instead.
"""

import dataclasses
import random
import traceback
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
import numpyro.distributions as nd
from jax.extend.core import Literal

from ssm_jax.errors import DataError, ModelError
from ssm_jax.numerics.jaxprs import walk

T = TypeVar("T")
_HINTS = {
    "'Row' object has no attribute": 'Read an input as u["name"].',
    "positional argument": "The methods are initial(self, u), step(self, x, u) and "
    "observe(self, x, u).",
    "unsupported operand": "Arithmetic goes inside a distribution, as in dist.Normal(x + a, sd).",
    "scipy.stats": "Use the distributions of ssm_jax.dist.",
}


def explained(module: Any, method: str, call: Callable[[], T]) -> T:
    """`call()`, which traces a method of `module`, with any failure put in the user's terms."""
    where = f"{type(module).__name__}.{method}"
    try:
        # Once could be an import, or another thread.
        for _ in range(2):
            before, result = _generators(), call()
            if _generators() == before:
                return result
    except (ModelError, DataError):
        raise
    except jax.errors.TracerBoolConversionError as error:
        raise ModelError(
            f"{where} uses Python's if, while, and, or, min or max on a state, parameter or input. "
            "JAX runs it once for all values: use jnp.where, jnp.minimum or jnp.maximum."
        ) from error
    except (
        jax.errors.ConcretizationTypeError,
        jax.errors.TracerArrayConversionError,
        jax.errors.TracerIntegerConversionError,
    ) as error:
        raise ModelError(
            f"{where} passes a state, parameter or input to float, int, range, math or NumPy. "
            "Use jax.numpy, and annotate a field that holds a size or a loop count as int."
        ) from error
    except Exception as error:
        said = f"{type(error).__name__}: {error}".splitlines()[0].rstrip(".")
        failure = f"{where} failed{_line(module, method, error)} with {said}."
        raise ModelError(f"{failure} {_hint(module, said)}".strip()) from error
    raise ModelError(
        f"{where} draws from np.random or random. JAX runs it once, so every particle and row "
        "would get the same number. Return a distribution, or define simulate(self, key, x, u) "
        "and draw with jax.random."
    )


def _generators() -> tuple:
    state: Any = np.random.get_state()
    return random.getstate(), state[1].tobytes(), *state[2:]


def _line(module: Any, method: str, error: Exception) -> str:
    """The last line of the method's own file that was running."""
    code = getattr(getattr(type(module), method, None), "__code__", None)
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if code and frame.filename == code.co_filename and frame.line]
    return f" on line {own[-1].lineno} ({own[-1].line})" if own else ""


def _hint(module: Any, said: str) -> str:
    for field in dataclasses.fields(module):
        value = getattr(module, field.name)
        if isinstance(value, nd.Distribution) and not type(module).__module__.startswith("ssm_jax"):
            return f"The field {field.name} holds a prior; to estimate it, write ssm.param(prior)."
        if value is None and "NoneType" in said:
            return f"The field {field.name} is None; give it a number or an ssm.param."
        if isinstance(value, str) and " str" in said.replace("'", " "):
            return f"The field {field.name} is the text {value!r}; is a number meant?"
    return next((hint for sign, hint in _HINTS.items() if sign in said), "")


def require_indices_in_range(program: Any) -> None:
    """Refuse `x[2]` on a vector of two, for which JAX silently gives `x[1]`."""

    def rule(equation: Any, indices: list[Any]) -> list[Any]:
        name, operands = equation.primitive.name, equation.invars
        # JAX checks a constant index by selecting between it and its wrapped-round value.
        if name == "select_n" and isinstance(operands[1], Literal):
            return [operands[1].val]
        if name == "dynamic_slice":
            shape, sizes = operands[0].aval.shape, equation.params["slice_sizes"]
            for index, size, length in zip(indices[1:], sizes, shape, strict=True):
                if index is not None and size == 1 and not -length <= index < length:
                    raise ModelError(
                        f"The model takes element [{int(index)}] of an array of shape {shape}. "
                        f"Indices begin at 0, so the last is [{length - 1}]."
                    )
        return [None] * len(equation.outvars)

    walk.interpret(program, [None] * walk.num_inputs(program), rule, lambda *_: None)
