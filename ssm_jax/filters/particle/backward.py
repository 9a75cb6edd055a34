"""Paths drawn backward through a filter's stored particles, for fixed parameters at one site."""

from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int32, PRNGKeyArray, PyTree

from ssm_jax.core import dynamics
from ssm_jax.core.model import Model
from ssm_jax.core.row import Row
from ssm_jax.core.traits import Traits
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
    if not found.has_density:
        return "its process has no transition density"
    if found.has_fixed_part:
        return "its state has a deterministic part, such as a lag, which allows only one parent"
    return None


def _log_transitions(model: Model, parents: PyTree, x: PyTree, u: Row) -> Float[Array, " n"]:
    values = jax.vmap(lambda parent: dynamics.transition_log_density(model, parent, x, u))(parents)
    return jnp.where(jnp.isfinite(values), values, -jnp.inf)


def draw_parent(
    model: Model,
    key: PRNGKeyArray,
    parents: PyTree,
    log_weights: Float[Array, " particles"],
    x: PyTree,
    u: Row,
    own: Array | int,
) -> Int32[Array, ""]:
    """A parent for `x`, in proportion to `weight * f(x | parent)`; `own` is the one it has.

    If even that gives it no finite density, `x` lies on a point mass, as when a step's sd is 0. A
    point mass outweighs any density, so it keeps its parent.
    """
    transitions = _log_transitions(model, parents, x, u)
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

    def earlier(index: Array, inputs: tuple) -> tuple[Array, Array]:
        (parents, log_weights, _), (children, _, ancestors), u, key = inputs
        x, own = gather(children, index), ancestors[index]

        def exactly(each: tuple[PRNGKeyArray, PyTree, Array]) -> Array:
            return draw_parent(model, each[0], parents, log_weights, each[1], u, each[2])

        def by_metropolis(x: PyTree, candidates: Array, thresholds: Array) -> Array:
            values, chosen = _log_transitions(model, gather(parents, candidates), x, u), 0
            for step, threshold in enumerate(thresholds, start=1):
                chosen = jnp.where(values[step] - values[chosen] > threshold, step, chosen)  # type: ignore[assignment]
            return candidates[jnp.where(values[0] > -jnp.inf, chosen, 0)]

        if kernel == "backward":
            each = jax.random.split(key, draws), x, own
            own = jax.lax.map(exactly, each, batch_size=max(_MOST_PAIRS // len(log_weights), 1))
        elif kernel == "mcmc":
            key_choose, key_accept = jax.random.split(key)
            others = unsorted(key_choose, jnp.exp(log_weights), draws * _MCMC_STEPS).reshape(
                draws, -1
            )
            thresholds = -jax.random.exponential(key_accept, others.shape)
            own = jax.vmap(by_metropolis)(x, jnp.column_stack([own, others]), thresholds)
        return own if u.active is None else jnp.where(u.active, own, ancestors[index]), index

    keys, later = jax.random.split(key, len(rows.t)), slice(1, None)
    last = unsorted(keys[0], jnp.exp(history.log_weights[-1]), draws)
    inputs = trees.take(history, slice(-1)), *trees.take((history, rows, keys), later)
    return trees.prepend(*jax.lax.scan(earlier, last, inputs, reverse=True))
