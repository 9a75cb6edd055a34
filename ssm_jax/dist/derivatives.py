"""A decorator that gives an elementwise function closed-form derivatives, by `jax.custom_jvp`.

Differentiating a long formula step by step gives XLA many small kernels to compile and run.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

Partials = tuple[Callable[[], Array], ...]
Elementwise = Callable[..., Array]


def with_derivatives(
    partials: Callable[..., Partials], *, given_value: bool = False
) -> Callable[[Elementwise], Elementwise]:
    """Differentiate a function by `partials(*arguments)`, which gives a thunk for each argument.

    A thunk is called only if its partial derivative is needed. With `given_value`, `partials` takes
    the function's value before the arguments.
    """

    def decorate(function: Elementwise) -> Elementwise:
        wrapped = jax.custom_jvp(function)

        def rule(arguments: tuple, tangents: tuple) -> tuple[Array, Array]:
            value = wrapped(*arguments)
            each = partials(value, *arguments) if given_value else partials(*arguments)
            pairs = zip(each, tangents, strict=True)
            terms = [partial() * t for partial, t in pairs if not isinstance(t, SymbolicZero)]
            return value, sum(terms, jnp.zeros_like(value))

        wrapped.defjvp(rule, symbolic_zeros=True)
        return functools.wraps(function)(jax.jit(wrapped))

    return decorate
