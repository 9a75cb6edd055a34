"""Particle smoothing by backward sampling: draws whole paths from a filter's stored particles.

The parameters are fixed, and there is one site. Ancestor sampling uses the same backward kernel.
"""

from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int32, PRNGKeyArray, PyTree

from ssm_jax.core import dynamics
from ssm_jax.core.model import Model
from ssm_jax.core.row import Row
from ssm_jax.core.traits import Traits, traits
from ssm_jax.filters.particle.deterministic_parts import RemainingPath, log_remaining, rebuilt
from ssm_jax.filters.particle.feynman_kac import gather
from ssm_jax.filters.particle.genealogy import pick
from ssm_jax.filters.particle.resampling import unsorted
from ssm_jax.numerics import trees

Kernel = Literal["genealogy", "backward", "mcmc"]
_MCMC_STEPS = 3
_MOST_PAIRS = 2**20


class History(NamedTuple):
    """A filter's particles, their log-weights and their parents, as `(rows, particles, ...)`."""

    particles: PyTree
    log_weights: Float[Array, "rows particles"]
    ancestors: Int32[Array, "rows particles"]


def why_parents_are_fixed(found: Traits) -> str | None:
    """Why a state cannot be given another parent, as a clause; `None` if it can."""
    return None if found.has_density else "its process has no transition density"


def _log_transitions(
    model: Model, parents: PyTree, own: Array | int, ahead: RemainingPath
) -> Float[Array, " n"]:
    if traits(model).has_fixed_part:
        return log_remaining(model, parents, own, ahead)
    x, u = ahead.state_at(ahead.first), trees.take(trees.on_device(ahead.rows), ahead.first)
    values = jax.vmap(lambda parent: dynamics.transition_log_density(model, parent, x, u))(parents)
    return jnp.where(jnp.isfinite(values), values, -jnp.inf)


def draw_parent(
    model: Model,
    key: PRNGKeyArray,
    parents: PyTree,
    log_weights: Float[Array, " particles"],
    ahead: RemainingPath,
    own: Array | int,
) -> Int32[Array, ""]:
    """A parent for the path ahead, by `weight * f(path | parent)`; `own` is the one it has.

    If even that gives it no finite density, it lies on a point mass, as when a step's sd is 0. A
    point mass outweighs any density, so it keeps its parent.
    """
    transitions = _log_transitions(model, parents, own, ahead)
    log_weights += transitions
    is_free = (transitions[own] > -jnp.inf) & jnp.any(log_weights > -jnp.inf)
    return jnp.where(is_free, pick(key, log_weights), own)


def draw_lineages(
    model: Model, rows: Row, history: History, kernel: Kernel, draws: int, key: PRNGKeyArray
) -> Int32[Array, "rows draws"]:
    """The particle that each path passes through at each row.

    `"genealogy"` follows the filter's own parents. `"backward"` draws each parent afresh (Godsill,
    Doucet & West 2004). `"mcmc"` starts at the filter's parent and takes a few independent
    Metropolis steps, at a cost that is free of the number of particles (Dau & Chopin 2023).
    """

    history, rows = trees.on_device((history, rows))

    def earlier(lineages: Array, inputs: tuple) -> tuple[Array, None]:
        (parents, log_weights, _), ancestors, u, key, row = inputs
        own = usual = ancestors[lineages[row]]

        def ahead(draw: Array) -> RemainingPath:
            return RemainingPath(
                rows, row, lambda t: trees.take(history.particles, (t, lineages[t, draw]))
            )

        def exactly(each: tuple[PRNGKeyArray, Array, Array]) -> Array:
            return draw_parent(model, each[0], parents, log_weights, ahead(each[1]), each[2])

        def by_metropolis(draw: Array, candidates: Array, thresholds: Array) -> Array:
            values, chosen = _log_transitions(model, gather(parents, candidates), 0, ahead(draw)), 0
            for step, threshold in enumerate(thresholds, start=1):
                chosen = jnp.where(values[step] - values[chosen] > threshold, step, chosen)  # type: ignore[assignment]
            return candidates[jnp.where(values[0] > -jnp.inf, chosen, 0)]

        if kernel == "backward":
            each = jax.random.split(key, draws), jnp.arange(draws), own
            own = jax.lax.map(exactly, each, batch_size=max(_MOST_PAIRS // len(log_weights), 1))
        elif kernel == "mcmc":
            key_choose, key_accept = jax.random.split(key)
            others = unsorted(key_choose, jnp.exp(log_weights), draws * _MCMC_STEPS).reshape(
                draws, -1
            )
            thresholds = -jax.random.exponential(key_accept, others.shape)
            candidates = jnp.column_stack([own, others])
            own = jax.vmap(by_metropolis)(jnp.arange(draws), candidates, thresholds)
        own = own if u.active is None else jnp.where(u.active, own, usual)
        return lineages.at[row - 1].set(own), None

    count, later = len(rows.t), slice(1, None)
    keys = jax.random.split(key, count)
    last = unsorted(keys[0], jnp.exp(history.log_weights[-1]), draws)
    by_row = trees.take((history.ancestors, rows, keys, jnp.arange(count)), later)
    inputs = trees.take(history, slice(-1)), *by_row
    return jax.lax.scan(earlier, jnp.broadcast_to(last, (count, draws)), inputs, reverse=True)[0]


def paths_along(
    model: Model, rows: Row, history: History, kernel: Kernel, lineages: Int32[Array, "rows draws"]
) -> PyTree:
    """The states of `draw_lineages`, as `(draws, rows, ...)`."""
    paths = trees.take(history.particles, (jnp.arange(len(lineages))[None], lineages.T))
    if kernel == "genealogy" or not traits(model).has_fixed_part:
        return paths
    return jax.vmap(lambda path: rebuilt(model, rows, path)[0])(paths)
