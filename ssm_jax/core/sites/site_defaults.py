"""Default priors for independent series, each chosen from that series' own data.

The model keeps the defaults of the whole table, which fix its structure. The numbers that differ by
site are stacked along a site axis and override them, so one compiled program serves every site.
"""

import dataclasses
import hashlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Int, UInt32

from ssm_jax.core.calendars.calendar import describe_all
from ssm_jax.core.data import Data
from ssm_jax.core.sites.per_site import BranchesDiffer, PerSiteData
from ssm_jax.errors import DataError, DataWarning, ModelError, warn
from ssm_jax.numerics import trees
from ssm_jax.numerics.compile import is_traced

# A process, and the observations by stream.
Parts = tuple[Any, dict[str, Any]]
Sites = Int[np.ndarray, " sites"]


class SiteDefaults(NamedTuple):
    """`parts` is shaped like a model's, with `None` for each leaf on which all sites agree.

    Sites are known by digests of their names, as text would be compiled into programs.
    """

    parts: Parts
    names: UInt32[np.ndarray, "sites 2"]

    def for_sites(self, sites: Sequence[str] | None, shared: Parts) -> "SiteDefaults | None":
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
        return SiteDefaults(parts, wanted) if (index >= 0).any() else None


def _digests(sites: Sequence[str]) -> UInt32[np.ndarray, "sites 2"]:
    joined = b"".join(hashlib.blake2b(name.encode(), digest_size=8).digest() for name in sites)
    return np.frombuffer(joined, "<u4").reshape(-1, 2)


def by_site(
    filled: Callable[[Data], Parts], shared: Parts, data: Data, at_once: bool = False
) -> tuple[Parts, SiteDefaults | None]:
    """The whole table's `shared` parts, and how they differ when `filled` from each site.

    `at_once` says that `filled` can take a table that is `PerSiteData`.
    """
    assert data.sites is not None
    every = np.arange(len(data.sites))
    groups = [
        group
        for sites in ([every] if at_once else every[:, None])
        for group in _filled_groups(filled, data, sites)
    ]
    fill = _completion([shared, *(parts for _, parts in groups)])
    usual, structure = jax.tree.flatten(fill(shared))
    # The distributions of several sites have a batch shape, and so a structure of their own.
    rows = [
        (sites, jax.tree.leaves(fill(parts)))
        for sites, parts in groups
        if len(sites) > 1 or _is_like(fill(parts), structure, usual)
    ]
    places = [sites for sites, _ in rows]
    if len(lacking := np.setdiff1d(every, np.concatenate([every[:0], *places]))):
        names = describe_all([data.sites[site] for site in lacking], "sites")
        warn(
            f"The data of {data.site} {names} cannot set default priors like those of the rest, so "
            "theirs come from the whole table.",
            DataWarning,
            kind="shared defaults",
        )
    own = [
        _stacked(leaf, values, places, len(every))
        for leaf, *values in zip(usual, *(leaves for _, leaves in rows), strict=True)
    ]
    if all(leaf is None for leaf in own):
        return shared, None
    return fill(shared), SiteDefaults(jax.tree.unflatten(structure, own), _digests(data.sites))


def _filled_groups(
    filled: Callable[[Data], Parts], data: Data, sites: Sites
) -> Iterator[tuple[Sites, Parts]]:
    """Groups of these sites, each with its parts. Those that can set none are left out."""
    some = data.of_sites(sites.tolist())
    try:
        yield sites, filled(PerSiteData.of(some) if len(sites) > 1 else some)
    except (DataError, ModelError):
        return
    except BranchesDiffer as difference:
        order = np.argsort(difference.branches, kind="stable")
        ends = np.flatnonzero(np.diff(difference.branches[order])) + 1
        for branch in np.split(sites[order], ends):
            yield from _filled_groups(filled, data, branch)


def _completion(every: list[Parts]) -> Callable[[Parts], Parts]:
    """A function that fills each field that only some sites set, with its `"when_absent"` value."""

    def stand_ins(*modules: Any) -> dict[str, np.ndarray]:
        return {
            field.name: np.asarray(field.metadata["when_absent"])
            for field in dataclasses.fields(modules[0])
            if "when_absent" in field.metadata
            and any(getattr(each, field.name) is not None for each in modules)
        }

    def completed(module: Any, values: dict[str, np.ndarray]) -> Any:
        absent = {name: value for name, value in values.items() if getattr(module, name) is None}
        return trees.replace(module, **absent)

    for_process = stand_ins(*(process for process, _ in every))
    for_stream = {stream: stand_ins(*(own[stream] for _, own in every)) for stream in every[0][1]}

    def fill(parts: Parts) -> Parts:
        streams = {stream: completed(x, for_stream[stream]) for stream, x in parts[1].items()}
        return completed(parts[0], for_process), streams

    return fill


def _is_number(leaf: Any) -> bool:
    return eqx.is_array(leaf) or isinstance(leaf, float)


def _is_like(parts: Parts, structure: Any, usual: list) -> bool:
    """Whether the leaves differ from the `usual` ones in no more than their values."""
    leaves, own = jax.tree.flatten(parts)
    return own == structure and all(
        _is_number(a) and np.shape(a) == np.shape(b) if _is_number(b) else a == b
        for a, b in zip(leaves, usual, strict=True)
    )


def _stacked(usual: Any, values: list, places: list[Sites], count: int) -> np.ndarray | None:
    """One leaf at every site, from its values for the groups at some `places`."""
    if not _is_number(usual) or all(value is usual for value in values):
        return None
    usual, values = np.asarray(usual), [np.asarray(value) for value in values]
    dtype = np.result_type(usual, *{value.dtype for value in values})
    stacked = np.full((count, *usual.shape), usual, dtype)
    for sites, value in zip(places, values, strict=True):
        stacked[sites] = value
    return None if (stacked == usual).all() else stacked
