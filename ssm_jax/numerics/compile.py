"""The one place where the library's programs are compiled."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
from jaxtyping import PyTree
from numpyro.distributions import Distribution

P = ParamSpec("P")
R = TypeVar("R")


class _Packed(eqx.Module):
    """A NumPyro distribution with its fields in alphabetical order."""

    kind: type[Distribution] = eqx.field(static=True)
    settings: tuple = eqx.field(static=True)
    fields: dict[str, Any]


def _pack(tree: PyTree) -> PyTree:
    def pack(leaf: Any) -> Any:
        if not isinstance(leaf, Distribution):
            return leaf
        values, settings = leaf.tree_flatten()
        fields = dict(zip(leaf.gather_pytree_data_fields(), values, strict=True))
        return _Packed(type(leaf), settings, _pack(fields))

    return jax.tree.map(pack, tree, is_leaf=lambda leaf: isinstance(leaf, Distribution))


def _unpack(tree: PyTree) -> PyTree:
    def unpack(leaf: Any) -> Any:
        if not isinstance(leaf, _Packed):
            return leaf
        values = tuple(_unpack(leaf.fields[name]) for name in leaf.kind.gather_pytree_data_fields())
        return leaf.kind.tree_unflatten(leaf.settings, values)

    return jax.tree.map(unpack, tree, is_leaf=lambda leaf: isinstance(leaf, _Packed))


def jit(function: Callable[P, R]) -> Callable[P, R]:
    """`eqx.filter_jit` (arrays are traced, all else is static), with a stable argument order.

    NumPyro orders a distribution's leaves by string hash, which differs between processes. That
    would defeat the persistent compilation cache, and give each host a different program.
    """

    @functools.wraps(function)
    def on_packed(packed: PyTree) -> R:
        args, kwargs = _unpack(packed)
        return function(*args, **kwargs)

    del on_packed.__wrapped__
    compiled = eqx.filter_jit(on_packed)

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        return compiled(_pack((args, kwargs)))

    return call


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf is a tracer, so that its value cannot be looked at."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
