"""Repeats a public call in float64, or with more solver steps, when it turns out to need them.

Code within the call raises `NeedsFloat64` or `NumericalFailure`, and the decorator `retrying`
catches it and starts the call again.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ssm_jax.errors import DataError
from ssm_jax.numerics.compile import is_transformed

P = ParamSpec("P")
R = TypeVar("R")
T = TypeVar("T")
_has_failed = contextvars.ContextVar("has_failed", default=False)


class NeedsFloat64(DataError):
    """The table needs float64. This reaches the user only if the caller has fixed the precision."""


class NumericalFailure(Exception):
    """A solver ran out of steps, or a number overflowed, and a `second_try` may do better."""


class NumericallySolved(eqx.Module):
    """A part of a model that is solved numerically, and gives NaN where that fails."""

    def with_more_steps(self) -> Self:
        """The same part, allowed far more work unless the user has set a limit."""
        return self

    @property
    def remedy(self) -> str:
        """What the user can do about a failure."""
        raise NotImplementedError


def retrying(driver: Callable[P, R]) -> Callable[P, R]:
    """Decorate a public function so that it is retried. Only that call changes precision."""

    @functools.wraps(driver)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
        try:
            return driver(*args, **kwargs)
        except NeedsFloat64:
            if is_float64() or is_transformed((args, kwargs)):
                raise
            remedy: Any = jax.enable_x64(True)
        except NumericalFailure:
            if is_second_try():
                raise
            remedy = second_try()
        with remedy:
            result = wrapped(*args, **kwargs)
        # Outside that setting, JAX would round a float64 array of its own at the first operation.
        return result if is_float64() else jax.tree.map(_on_host, result)

    return wrapped


@contextlib.contextmanager
def second_try() -> Iterator[None]:
    """Within this context, work is in float64 and `for_this_try` gives solvers more steps."""
    token = _has_failed.set(True)
    try:
        with jax.enable_x64(True):
            yield
    finally:
        _has_failed.reset(token)


def is_second_try() -> bool:
    return _has_failed.get()


def is_float64() -> bool:
    return jnp.result_type(float).itemsize == 8


def for_this_try(model: T) -> T:
    """The model with its arrays in float64 if that is on, and at a second try with more steps."""
    if is_second_try():
        model = jax.tree.map(_with_more_steps, model, is_leaf=_is_solved)
    if is_float64() and any(map(_is_float32, jax.tree.leaves(model))):
        model = jax.tree.map(lambda x: x.astype(float) if _is_float32(x) else x, model)
    return model


def solved_parts(model: Any) -> list[NumericallySolved]:
    return list(filter(_is_solved, jax.tree.leaves(model, is_leaf=_is_solved)))


def retry_may_help(model: Any) -> bool:
    """Whether a `second_try` would allow more solver steps, or put the user's code in float64.

    An overflow in a ready-made model is real, so float64 would not mend it.
    """
    if is_second_try():
        return False
    has_more = any(part.with_more_steps() is not part for part in solved_parts(model))
    return has_more or (model.cache_key is not None and not is_float64())


def request_retry(model: Any) -> None:
    """Have `retrying` start the public call again, if that may mend draws that came out NaN."""
    if retry_may_help(model):
        raise NumericalFailure


def _is_solved(part: object) -> bool:
    return isinstance(part, NumericallySolved)


def _with_more_steps(part: Any) -> Any:
    return part.with_more_steps() if _is_solved(part) else part


def _is_float32(leaf: Any) -> bool:
    return eqx.is_array(leaf) and leaf.dtype == np.float32


def _on_host(leaf: Any) -> Any:
    is_plain = eqx.is_inexact_array(leaf) and getattr(leaf, "is_fully_addressable", False)
    return np.asarray(leaf) if is_plain else leaf
