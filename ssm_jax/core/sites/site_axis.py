"""Lets a model that is written for one site read the others, through a named axis of `vmap`.

This is what `u.all_sites` and `u.shared` rest on. It also detects whether a model uses them.
"""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray, PyTree

from ssm_jax.errors import ModelError
from ssm_jax.numerics import random

SITES = "sites"
# Far from any counter that a site uses for itself.
_COMMON = 2**30 + 2**29


class Links(NamedTuple):
    """What ties a model's sites together, given the parameters.

    Attributes:
        shared: The name of each shared effect, and how many standard normal numbers it takes.
        across: Whether a site reads the others, or its own place among them.
    """

    shared: tuple[tuple[str, int], ...]
    across: bool


class LinkRecorder(dict[str, int]):
    """Stands in for a row's `common` noise, and records which links between sites a model uses."""

    across = False


class _SingleSite(NamedTuple):
    sites: int | None = None
    is_recording: bool = False


_single_site = contextvars.ContextVar("single_site", default=_SingleSite())  # noqa: B039


@contextlib.contextmanager
def tracing_one_site(sites: int | None, is_recording: bool = False) -> Iterator[None]:
    """Trace one site alone, for shapes and structure. Copies of it stand in for the others."""
    token = _single_site.set(_SingleSite(sites or _single_site.get().sites, is_recording))
    try:
        yield
    finally:
        _single_site.reset(token)


def is_mapped() -> bool:
    """Whether this is traced for all the sites at once."""
    try:
        jax.lax.axis_size(SITES)
    except NameError:
        return False
    return True


def require_sites(common: object, use: str) -> None:
    """Refuse a `use` where there are no sites, or on a row that a solver made for a sub-step."""
    if not (is_mapped() or _single_site.get().sites):
        raise ModelError(
            f"{use} ties sites together, but the data have none. Pass site= to ssm.Data."
        )
    if common is None and _single_site.get().is_recording:
        raise ModelError(
            f"{use} cannot be used between rows, as in the rates of an ODE or SDE. Write the "
            "sub-steps in a step of your own."
        )


def site_index() -> Int[Array, ""]:
    """This site's number."""
    return jax.lax.axis_index(SITES) if is_mapped() else jnp.zeros((), jnp.int32)


def gathered(value: PyTree) -> PyTree:
    """Every site's `value`, along a new leading axis."""
    value = jax.tree.map(jnp.asarray, value)
    if is_mapped():
        return jax.lax.all_gather(value, SITES)
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (_single_site.get().sites, *x.shape)), value)


def key_of(site: Array | int, key: PRNGKeyArray) -> PRNGKeyArray:
    """The `key` of another site."""
    return jax.random.wrap_key_data(gathered(jax.random.key_data(key))[site], impl="threefry2x32")


def common_noise(links: Links, key: PRNGKeyArray, number: Array) -> dict[str, Array]:
    """The shared effects' noise for the draw with this number. Each site passes its own key."""
    key = key_of(0, key)
    return {
        name: random.normal_at(random.keys_at(key, _COMMON + place), jnp.arange(size), number)
        for place, (name, size) in enumerate(links.shared)
    }


def links_in(*notes: LinkRecorder) -> Links | None:
    """The links that were recorded while a process's methods were traced, if there are any."""
    sizes: dict[str, int] = {}
    for name, size in (pair for each in notes for pair in each.items()):
        require_one_size(name, sizes.setdefault(name, size), size)
    across = any(each.across for each in notes)
    return Links(tuple(sorted(sizes.items())), across) if sizes or across else None


def require_one_size(name: str, before: int, now: int) -> None:
    """Refuse one name for effects of different sizes."""
    if before != now:
        raise ModelError(
            f"The shared effect {name!r} has {before} number(s) in one place and {now} in another. "
            "Give each its own name."
        )
