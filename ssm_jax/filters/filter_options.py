"""Checks of the options that choose a particle filter: its guides, `qmc=`, `blocks=` and `jitter=`.

They run on the host, before a driver calls the pure filters of `filters.particle`.
"""

import numbers
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from ssm_jax.core.data import Data
from ssm_jax.core.model import Model
from ssm_jax.core.problem import Problem
from ssm_jax.core.tracing import cache_keys
from ssm_jax.core.traits import Traits
from ssm_jax.errors import DataError, Message, ModelError, Option, require_count, suggest
from ssm_jax.filters.gaussian import path_proposal
from ssm_jax.filters.particle import twisted
from ssm_jax.filters.particle.block_filter import Leaders
from ssm_jax.numerics.compile import jit_small

Blocks = int | Sequence[Sequence[Any]] | None
# Compiled, for the methods that choose a twisted filter's reference path between their programs.
twisted_reference = jit_small(twisted.reference_for)


def require_proposal(proposal: object) -> None:
    """Refuse any `proposal` of a method but `"twisted"` and `None`."""
    if not (proposal is None or (isinstance(proposal, str) and proposal == "twisted")):
        raise ValueError(
            Message("Give ", Option("proposal", "twisted"), f" or None, not {proposal!r}.")
        )


def obstacle(proposal: str | None, found: Traits) -> str | None:
    """Why a method cannot use its `proposal`, as a clause; `None` if it can."""
    why = proposal and path_proposal.obstacle(found)
    return f"{why}, which rules out {Option('proposal', proposal)}" if why else None


def require_no_other_guide(found: Traits, *guides: object) -> None:
    """Refuse a proposal or a look-ahead under a diffuse start."""
    if found.diffuse and any(guide is not None for guide in guides):
        raise ModelError(
            "A diffuse start can be drawn only with all the data in view, as the twisted filter "
            "does. Leave out proposal= and look_ahead=, or give the start a proper law."
        )


def require_noise_form(problem: Problem, proposal: object) -> None:
    """Refuse `qmc=True` for a filter whose moves are not a function of given noise."""
    found, name = problem.traits, type(problem.model.process).__name__
    obstacles = {
        f"{name}, which makes a draw that is no function of normal noise": found.needs_key,
        "linked sites": found.links,
        'a proposal other than "auto" or "twisted"': proposal not in (None, "auto", "twisted"),
    }
    if obstacle := next((name for name, holds in obstacles.items() if holds), None):
        raise ModelError(f"qmc=True cannot serve {obstacle}. Leave qmc= out.")


def keyed_with(model: Model, *guides: object) -> Model:
    """The model, marked with what the user's proposal and look-ahead compute now."""
    own = [guide for guide in guides if callable(guide)]
    return cache_keys.extended(model, own, lambda *arguments: [guide(*arguments) for guide in own])


def bandwidth_of(
    problem: Problem, jitter: Any, proposal: object, qmc: bool = False
) -> float | None:
    """From the `jitter=` of `ssm.particle_filter`: 0 for no jitter, and `None` to choose a size."""
    found = problem.traits
    is_whole = any(leaf.dtype.kind != "f" for leaf in jax.tree.leaves(found.state))
    obstacles = {
        "a discrete state": found.discrete or is_whole,
        "an ssm.Exact stream": problem.model.exact_streams,
        "linked sites": found.links,
        "qmc=True": qmc,
        f"proposal={proposal!r}": isinstance(proposal, str) and proposal != "auto",
    }
    obstacle = next((name for name, holds in obstacles.items() if holds), None)
    if jitter is None:
        has_only_a_random_start = {*found.step_supports} == {"fixed"} != {*found.initial_supports}
        return None if has_only_a_random_start and not obstacle else 0.0
    if (
        isinstance(jitter, bool)
        or not isinstance(jitter, numbers.Real)
        or not 0 <= float(jitter) <= 1
    ):
        raise ValueError(
            f"jitter is a share of the particles' sd, from 0 to 1, or None; not {jitter!r}."
        )
    if jitter and obstacle:
        raise ModelError(f"A filter with {obstacle} cannot be jittered, so leave jitter= out.")
    return float(jitter)


def leaders_of(data: Data, blocks: Blocks) -> Leaders:
    """From the `blocks=` of `ssm.particle_filter`."""
    assert data.sites is not None
    places = {site: place for place, site in enumerate(data.sites)}
    if blocks is None or isinstance(blocks, int | float | str | np.number):
        size: Any = len(places) if blocks is None else blocks
        require_count("blocks", size)
        return np.arange(len(places)) // size * size
    leaders = np.full(len(places), -1)
    for block in blocks:
        if np.ndim(block) != 1:
            raise TypeError(f"Each of blocks must be a list of sites, not {block!r}.")
        for site in map(str, block):
            if site not in places:
                said = f"blocks names the {data.site} {site!r}, which the data lack."
                raise DataError(f"{said} {suggest(site, places)}", site=site)
            if leaders[places[site]] >= 0:
                raise DataError(f"blocks names the {data.site} {site!r} twice.", site=site)
            leaders[places[site]] = places[str(next(iter(block)))]
    if (leaders < 0).any():
        site = data.sites[leaders.argmin()]
        raise DataError(f"blocks leaves out the {data.site} {site!r}.", site=site)
    return leaders
