"""Small operations on pytrees of arrays."""

import copy
import itertools
from collections.abc import Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

T = TypeVar("T")


def replace(module: T, /, **fields: Any) -> T:
    """A copy of a frozen module with some fields replaced, made without calling its constructor."""
    module = copy.copy(module)
    for name, value in fields.items():
        object.__setattr__(module, name, value)
    return module


def take(tree: T, index: Any) -> T:
    """Index every leaf in the same way."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def concatenate(parts: Sequence[T], axis: int = 0) -> T:
    """Join trees of one structure along an axis of their leaves. NumPy leaves stay on the host."""
    return jax.tree.map(lambda *leaves: namespace(leaves).concatenate(leaves, axis), *parts)


def stack(parts: Sequence[T], axis: int = 0) -> T:
    """As `concatenate`, along a new axis."""
    return jax.tree.map(lambda *leaves: namespace(leaves).stack(leaves, axis), *parts)


def namespace(arrays: Sequence[Any]) -> Any:
    """`jax.numpy` if any of the arrays is JAX's, and otherwise NumPy."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def overwrite(whole: PyTree, part: PyTree, index: Any) -> None:
    """Set each leaf of `whole` at an index, in place."""
    for old, new in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
        old[index] = new


def select(condition: ArrayLike, if_true: T, if_false: T) -> T:
    """`jnp.where` on every leaf; `condition` lines up with the leading axes."""

    def choose(a: Array, b: Array) -> Array:
        trailing = (1,) * (jnp.ndim(a) - jnp.ndim(condition))
        return jnp.where(jnp.reshape(condition, jnp.shape(condition) + trailing), a, b)

    return jax.tree.map(choose, if_true, if_false)


def stop_gradient(tree: T) -> T:
    """Of a tree that may hold more than arrays."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if eqx.is_inexact_array(x) else x, tree)


def refusing_derivative(tree: T, sources: PyTree, error: Exception) -> T:
    """`tree` as it is. A derivative that reaches any of `sources` raises `error` when traced."""

    def rule(primals: tuple, tangents: tuple) -> tuple:
        if jax.tree.leaves(tangents[1]):
            raise error
        return watched(*primals), tangents[0]

    watched = eqx.filter_custom_jvp(lambda arrays, _: arrays)
    watched.def_jvp(rule)
    arrays, rest = eqx.partition(tree, eqx.is_inexact_array)
    return eqx.combine(watched(arrays, eqx.filter(sources, eqx.is_inexact_array)), rest)


def prepend(first: T, rest: T) -> T:
    """Put one element before a stack of them."""
    return jax.tree.map(lambda a, b: jnp.concatenate([jnp.asarray(a)[None], b]), first, rest)


def flatten(tree: PyTree) -> Float[Array, " size"]:
    """All leaves as one vector of floats."""
    leaves = [jnp.ravel(leaf).astype(float) for leaf in jax.tree.leaves(tree)]
    return jnp.concatenate(leaves) if leaves else jnp.zeros(0)


def unflatten(vector: Float[Array, " size"], like: T) -> T:
    """The inverse of `flatten`, for a tree with the shapes of `like`."""
    leaves, structure = jax.tree.flatten(like)
    pieces = split(vector, [leaf.size for leaf in leaves])
    shaped = [piece.reshape(leaf.shape) for piece, leaf in zip(pieces, leaves, strict=True)]
    return jax.tree.unflatten(structure, shaped)


def split(array: Any, lengths: Sequence[int]) -> list[Any]:
    """Consecutive pieces of the first axis.

    The gradient of a slice is padded to the whole, and XLA then does the work of every piece for
    every element, unvectorised. The gradient of a split is one concatenation.
    """
    xp = np if isinstance(array, np.ndarray) else jnp
    return xp.split(array, np.cumsum(lengths)[:-1]) if lengths else []


def named_leaves(tree: PyTree, root: str) -> dict[str, Any]:
    """Leaves by the names of their places; a bare array is called `root`."""
    return {
        jax.tree_util.keystr(path, simple=True, separator=".") or root: leaf
        for path, leaf in jax.tree.leaves_with_path(tree)
    }


def element_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """`name` for a scalar, else `name[0]`, `name[1]`, ..."""
    if not shape:
        return [name]
    indices = itertools.product(*(map(str, range(size)) for size in shape))
    return [f"{name}[{', '.join(index)}]" for index in indices]


def on_device(tree: T) -> T:
    """Copy the NumPy leaves to the device once, ahead of many calls."""
    return jax.tree.map(lambda x: jax.device_put(x) if isinstance(x, np.ndarray) else x, tree)


def on_host(tree: T) -> T:
    """With NumPy leaves. A program is compiled anew for arrays that are committed to a device."""
    return jax.tree.map(np.asarray, tree)
