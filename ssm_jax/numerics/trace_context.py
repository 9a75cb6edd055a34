"""Stops JAX from reusing a trace of the user's code after a variable that it reads has changed.

JAX caches the trace of a loop's body, or of a jitted helper, by the function's identity and by the
value of each `jax.make_user_context`. So code is traced with its cache key as that value.
"""

import contextlib
import contextvars
import uuid

import jax

keyed_by = jax.make_user_context(None)
_current: contextvars.ContextVar[str | None] = contextvars.ContextVar("cache_key", default=None)


def fresh() -> contextlib.AbstractContextManager:
    """A context in which no earlier trace is used."""
    return keyed_by(uuid.uuid4().hex)


def set_current(cache_key: str | None) -> None:
    """Record the cache key of the code that the present public call will trace."""
    _current.set(cache_key)


def current() -> contextlib.AbstractContextManager:
    """A context in which only traces made under the present call's cache key are used."""
    return keyed_by(keyed_by.value or _current.get())
