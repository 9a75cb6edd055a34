"""Independent series each take their defaults from their own data.

The model keeps the defaults of the whole table, which fix its structure. Over them lie the numbers
that differ by site, stacked, so that one program still serves every site.
"""

import copy
import dataclasses
import hashlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import UInt32

from ssm_jax.core.data import Data
from ssm_jax.core.timeline import describe_all
from ssm_jax.errors import DataError, DataWarning, ModelError, warn
from ssm_jax.numerics.compile import is_traced

# A process, and the observations by stream.
Parts = tuple[Any, dict[str, Any]]


class OwnDefaults(NamedTuple):
    """`parts` is shaped like a model's, with `None` for each leaf on which all sites agree.

    Sites are known by digests of their names, as text would be compiled into programs.
    """

    parts: Parts
    names: UInt32[np.ndarray, "sites 2"]

    def for_sites(self, sites: Sequence[str] | None, shared: Parts) -> "OwnDefaults | None":
        """Those of another table's sites. A site that is new takes the `shared` values."""
        if sites is None:
            return None
        if is_traced(self.names) or np.array_equal(wanted := _digests(sites), self.names):
            return self
        places = {name.tobytes(): place for place, name in enumerate(np.asarray(self.names))}
        index = np.array([places.get(name.tobytes(), -1) for name in wanted])

        def chosen(own: Any, usual: Any) -> Any:
            return None if own is None else np.concatenate([own, np.asarray(usual)[None]])[index]

        parts = jax.tree.map(chosen, self.parts, shared, is_leaf=lambda leaf: leaf is None)
        return OwnDefaults(parts, wanted) if (index >= 0).any() else None


def _digests(sites: Sequence[str]) -> UInt32[np.ndarray, "sites 2"]:
    joined = b"".join(hashlib.blake2b(name.encode(), digest_size=8).digest() for name in sites)
    return np.frombuffer(joined, "<u4").reshape(-1, 2)


def by_site(
    filled: Callable[[Data], Parts], shared: Parts, data: Data
) -> tuple[Parts, OwnDefaults | None]:
    """The whole table's `shared` parts, and how they differ when `filled` from each site."""
    assert data.sites is not None
    each = [_or_none(filled, data.of_sites([site])) for site in range(len(data.sites))]
    fill = _completion([shared, *filter(None, each)])
    usual, structure = jax.tree.flatten(fill(shared))
    rows = [parts and _leaves_like(fill(parts), structure, usual) for parts in each]
    if lacking := [name for name, row in zip(data.sites, rows, strict=True) if row is None]:
        warn(
            f"The data of {data.site} {describe_all(lacking, 'sites')} cannot set default priors "
            "like those of the rest, so theirs come from the whole table.",
            DataWarning,
        )
    own = list(map(_stacked, usual, zip(*(row or usual for row in rows), strict=True)))
    if all(leaf is None for leaf in own):
        return shared, None
    return fill(shared), OwnDefaults(jax.tree.unflatten(structure, own), _digests(data.sites))


def _or_none(filled: Callable[[Data], Parts], alone: Data) -> Parts | None:
    try:
        return filled(alone)
    except (DataError, ModelError):
        return None


def _completion(every: list[Parts]) -> Callable[[Parts], Parts]:
    """Gives a field that only some processes need, to the rest, at its value `"when_absent"`."""
    needed = {
        field.name: field.metadata["when_absent"]
        for field in dataclasses.fields(every[0][0])
        if "when_absent" in field.metadata
        and any(getattr(process, field.name) is not None for process, _ in every)
    }

    def fill(parts: Parts) -> Parts:
        process = copy.copy(parts[0])
        for name, value in needed.items():
            if getattr(process, name) is None:
                object.__setattr__(process, name, np.asarray(value))
        return process, parts[1]

    return fill


def _is_number(leaf: Any) -> bool:
    return eqx.is_array(leaf) or isinstance(leaf, float)


def _leaves_like(parts: Parts, structure: Any, usual: list) -> list | None:
    """The leaves, unless they differ from the `usual` ones in more than their values."""
    leaves, own = jax.tree.flatten(parts)
    is_alike = own == structure and all(
        _is_number(a) and np.shape(a) == np.shape(b) if _is_number(b) else a == b
        for a, b in zip(leaves, usual, strict=True)
    )
    return leaves if is_alike else None


def _stacked(usual: Any, values: Sequence[Any]) -> np.ndarray | None:
    if not _is_number(usual) or all(value is usual for value in values):
        return None
    stacked = np.stack([np.asarray(value) for value in values])
    return None if (stacked == np.asarray(usual)).all() else stacked
