"""Finds the user's own classes and functions inside a model, or inside any other value."""

import dataclasses
import functools
import types
import weakref
from collections.abc import Iterator
from typing import Any

from ssm_jax.numerics.cache import keys


def code_in(value: Any) -> list[Any]:
    """The classes and functions that a value holds or is made of, less the libraries' own."""
    found = (each if keys.is_code(each) else type(each) for each in members(value))
    distinct = {id(each): each for each in found}.values()
    return [each for each in distinct if not _is_a_librarys(each)]


def has_own_code(value: Any) -> bool:
    """Whether a value holds a class or a function of the user's."""
    return bool(code_in(value))


def _is_a_librarys(code: Any) -> bool:
    # The library's own closures may wrap the user's code.
    module = "" if getattr(code, "__closure__", None) else getattr(code, "__module__", None) or ""
    return module.partition(".")[0] in keys.LIBRARIES


def members(value: Any, seen: frozenset[int] = frozenset()) -> Iterator[Any]:
    """A value and all that it holds, static fields included."""
    yield value
    if isinstance(value, list | tuple):
        held: Any = value
    elif isinstance(value, dict):
        held = value.items()
    elif isinstance(value, functools.partial):
        held = value.func, value.args, value.keywords
    elif isinstance(value, types.MethodType):
        held = value.__func__, value.__self__
    elif isinstance(value, type) or id(value) in seen:
        return
    elif dataclasses.is_dataclass(value) or isinstance(value, keys.NUMPYRO):
        held, seen = fields_of(value).values(), seen | {id(value)}
    else:
        return
    for each in held:
        yield from members(each, seen)


def fields_of(record: Any) -> dict[str, Any]:
    """An object's fields in the same order in every process, less a transform's cached inverse."""
    fields = getattr(record, "__dict__", {})
    if not isinstance(record, keys.NUMPYRO):
        return fields
    memo = fields.get("_inv")
    is_memo = memo is None or isinstance(memo, weakref.ref)
    return {name: fields[name] for name in sorted(fields) if not (is_memo and name == "_inv")}
