"""Ancestor sampling and backward sampling for a state with a deterministic part, such as a lag.

Such a state has no transition density from another parent. So a path is taken to be its random
parts alone, and the deterministic parts are recomputed from the new parent (Lindsten, Jordan &
Schon 2014, on models that are not Markov).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from ssm_jax.core import dynamics, laws
from ssm_jax.core.model import Model
from ssm_jax.core.row import Row
from ssm_jax.numerics import trees

# The most rows over which a parent is followed, which keeps the cost linear in a long series.
LONGEST_MEMORY = 100


class RemainingPath(NamedTuple):
    """The rest of a path: `state_at(row)` for each of `rows` from the one numbered `first`."""

    rows: Row
    first: Int[Array, ""]
    state_at: Callable[[Array], PyTree]


def with_random_parts(law: laws.Law, kept: PyTree) -> PyTree:
    """The deterministic parts of `law`, and the rest from the state `kept`."""

    def choose(part: laws.Law, own: Array) -> Array:
        return jnp.asarray(laws.noise_free(part)).astype(own.dtype) if laws.is_fixed(part) else own

    return laws.map_parts(choose, law, kept)


def follow(model: Model, before: PyTree, kept: PyTree, u: Row) -> tuple[PyTree, Float[Array, ""]]:
    """The state after `before` that has the random parts of `kept`, and its `log f + log g`."""
    law = dynamics.step_law(model, before, u)
    x = dynamics.finish_step(with_random_parts(law, kept), before, u)
    x, pinned = dynamics.pin(model, law, x, u)
    moved = dynamics.transition_log_density(model, before, x, u)
    # The density of a pinned random part is in `moved` already. A fixed one agrees or does not.
    total = moved + dynamics.observation_log_density(model, x, u)
    return x, jnp.where(pinned > -jnp.inf, total, -jnp.inf)


def rebuilt(model: Model, rows: Row, path: PyTree) -> tuple[PyTree, Float[Array, " steps"]]:
    """A path with its deterministic parts worked out from its first state, and `follow`'s terms."""

    def step(before: PyTree, inputs: tuple[PyTree, Row]) -> tuple[PyTree, tuple]:
        found = follow(model, before, *inputs)
        return found[0], found

    first = trees.take(path, 0)
    later, terms = jax.lax.scan(step, first, trees.take((path, rows), slice(1, None)))[1]
    return trees.prepend(first, later), terms


def log_remaining(
    model: Model, parents: PyTree, own: Array | int, ahead: RemainingPath
) -> Float[Array, " n"]:
    """The log-density of the path ahead and its data under each parent, up to a constant.

    A parent is followed until it leads to the very state that the present parent `own` does, since
    all later terms are then shared: two rows, for one lag. One that still has not after
    `LONGEST_MEMORY` rows gets -inf. That confines the choice to a class of parents which does not
    depend on which of them is the present one, so nothing is approximated.
    """
    rows, first, state_at = trees.on_device(ahead.rows), ahead.first, ahead.state_at
    count = len(jax.tree.leaves(parents)[0])
    end = len(rows.t) if rows.active is None else jnp.sum(rows.active)

    def differs(states: PyTree) -> Array:
        each = [(x != x[own]).reshape(count, -1).any(axis=1) for x in jax.tree.leaves(states)]
        return jnp.stack(each).any(axis=0)

    def is_remembered(carry: tuple[Array, PyTree, Array]) -> Array:
        row, states, totals = carry
        is_open = (row < end) & (row < first + LONGEST_MEMORY) & (totals[own] > -jnp.inf)
        return is_open & ((row == first) | jnp.any(differs(states) & (totals > -jnp.inf)))

    def advance(carry: tuple[Array, PyTree, Array]) -> tuple[Array, PyTree, Array]:
        row, states, totals = carry
        kept, u = state_at(row), trees.take(rows, row)
        states, terms = jax.vmap(lambda before: follow(model, before, kept, u))(states)
        return row + 1, states, totals + jnp.where(jnp.isfinite(terms), terms, -jnp.inf)

    row, states, totals = jax.lax.while_loop(
        is_remembered, advance, (first, parents, jnp.zeros(count))
    )
    return jnp.where((row < end) & differs(states), -jnp.inf, totals)
