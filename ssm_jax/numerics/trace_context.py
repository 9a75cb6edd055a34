"""Keeping JAX from reusing a trace of the user's code after a variable that it reads has changed.

JAX remembers the trace of a loop's body, or of a jitted helper, by the function's identity and by
the value of each user context. So code is traced under a value that names what it computes now.
"""

import contextlib
import contextvars
import uuid

import jax

keyed_by = jax.make_user_context(None)
_last_stamp: contextvars.ContextVar[str | None] = contextvars.ContextVar("stamp", default=None)


def fresh() -> contextlib.AbstractContextManager:
    """Within this, no earlier trace is used."""
    return keyed_by(uuid.uuid4().hex)


def set_current(stamp: str | None) -> None:
    """Record the digest of the code that the present call will trace."""
    _last_stamp.set(stamp)


def current() -> contextlib.AbstractContextManager:
    """Within this, only traces of code with the digest that was last noted are used."""
    return keyed_by(keyed_by.value or _last_stamp.get())
