"""Rewrites a pytree of distributions so that its leaves have the same order in every process.

NumPyro orders a distribution's leaves by string hash, which differs between processes. That would
defeat the cache of programs, give each host a different program, and scramble a
checkpoint.
"""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree
from numpyro.distributions import Distribution


class _Packed(eqx.Module):
    """A NumPyro distribution with its fields in alphabetical order."""

    kind: type[Distribution] = eqx.field(static=True)
    settings: tuple = eqx.field(static=True)
    fields: dict[str, Any]


def pack(tree: PyTree) -> PyTree:
    """The tree with each distribution replaced by a stand-in whose leaves have a fixed order."""

    def one(leaf: Any) -> Any:
        if type(leaf) is np.ndarray:
            # JAX remembers by identity how it converted an array, even from the other precision.
            return leaf.view()
        if not isinstance(leaf, Distribution):
            return leaf
        values, settings = leaf.tree_flatten()
        fields = dict(zip(leaf.gather_pytree_data_fields(), values, strict=True))
        named = sorted(
            zip(leaf.gather_pytree_aux_fields(), settings, strict=True), key=lambda pair: pair[0]
        )
        return _Packed(type(leaf), tuple(named), pack(fields))

    return jax.tree.map(one, tree, is_leaf=lambda leaf: isinstance(leaf, Distribution))


def unpack(tree: PyTree) -> PyTree:
    """The inverse of `pack`."""

    def one(leaf: Any) -> Any:
        if not isinstance(leaf, _Packed):
            return leaf
        values = tuple(unpack(leaf.fields[name]) for name in leaf.kind.gather_pytree_data_fields())
        settings = tuple(map(dict(leaf.settings).get, leaf.kind.gather_pytree_aux_fields()))
        return leaf.kind.tree_unflatten(settings, values)

    return jax.tree.map(one, tree, is_leaf=lambda leaf: isinstance(leaf, _Packed))


class Flattened(eqx.Module):
    """A tree as a flat list of arrays, which is far quicker to pass to a program many times."""

    arrays: list
    others: tuple = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    @classmethod
    def of(cls, tree: PyTree) -> "Flattened":
        leaves, structure = jax.tree.flatten(pack(tree))
        arrays, others = eqx.partition(leaves, eqx.is_array)
        return cls(arrays, tuple(others), structure)

    def unflatten(self) -> PyTree:
        pairs = zip(self.arrays, self.others, strict=True)
        leaves = [other if array is None else array for array, other in pairs]
        return unpack(jax.tree.unflatten(self.structure, leaves))
