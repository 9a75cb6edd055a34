"""What a program returns, less its arrays' values, as JSON. Reading calls nothing that it names."""

import dataclasses
import sys
from typing import Any

import jax
import jax.numpy as jnp

from ssm_jax.numerics import random

_CONTAINERS = {kind.__name__: kind for kind in (tuple, list, frozenset)}
_KEY = "key<fry>"


def encode(value: Any) -> Any:
    """A `TypeError` for what could not be read back."""
    kind = type(value)
    if value is None or kind in (bool, int, float, str):
        return value
    if kind is jax.ShapeDtypeStruct:
        return {"array": [value.shape, str(value.dtype), value.weak_type]}
    if kind is dict:
        return {"dict": [[encode(key), encode(each)] for key, each in value.items()]}
    if kind in _CONTAINERS.values():
        return {kind.__name__: [encode(each) for each in value]}
    name, fields = [kind.__module__, kind.__qualname__], _fields(kind)
    if _named(*name) is not kind or {*getattr(value, "__dict__", ())} - {*fields}:
        raise TypeError(f"Another process could not make a {kind.__name__}.")
    return {"record": [name, {field: encode(getattr(value, field)) for field in fields}]}


def decode(node: Any) -> Any:
    """The inverse of `encode`. A `TypeError` if a class is not here, or has other fields."""
    if not isinstance(node, dict):
        return node
    ((label, content),) = node.items()
    if label == "array":
        shape, dtype, is_weak = content
        return jax.ShapeDtypeStruct(tuple(shape), _dtype(dtype), weak_type=is_weak)
    if label == "dict":
        return {decode(key): decode(each) for key, each in content}
    if label in _CONTAINERS:
        return _CONTAINERS[label](map(decode, content))
    kind, values = _named(*content[0]), {field: decode(x) for field, x in content[1].items()}
    if _fields(kind) != list(values):
        raise TypeError(f"{kind.__name__} has other fields.")
    return record_of(kind, values)


def record_of(kind: Any, values: dict[str, Any]) -> Any:
    """A named tuple or a dataclass with these fields, made without calling its code."""
    if issubclass(kind, tuple):
        return tuple.__new__(kind, values.values())
    made = object.__new__(kind)
    for field, value in values.items():
        object.__setattr__(made, field, value)
    return made


def _dtype(name: str) -> Any:
    if name == _KEY:
        return random.as_key(0).dtype
    return jnp.dtype(name)


def _named(module: str, name: str) -> Any:
    found: Any = sys.modules.get(module)
    for part in name.split("."):
        found = getattr(found, "__dict__", {}).get(part)
    return found


def _fields(kind: Any) -> list[str]:
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        return [field.name for field in dataclasses.fields(kind)]
    if isinstance(kind, type) and issubclass(kind, tuple) and hasattr(kind, "_fields"):
        return list(kind._fields)
    raise TypeError(f"{kind!r} is neither a dataclass nor a named tuple.")
