"""The forward-backward and Viterbi algorithms of a hidden Markov model (Rabiner 1989), at one site.

They work in logarithms throughout. Scaled probabilities would lose a state that one row makes
very unlikely, and where steps cannot be undone, later rows may need it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from ssm_jax.core.model import Model
from ssm_jax.core.row import Row
from ssm_jax.core.tracing.finite_states import finite_states
from ssm_jax.filters.discrete import probability_tables
from ssm_jax.filters.discrete.probability_tables import LogProbabilities, reduced
from ssm_jax.filters.particle.genealogy import Trajectory
from ssm_jax.numerics import linalg, random, trees

# With more states than this, a gradient works each row's matrix out again instead of storing it.
_MOST_STORED = 8
Logs = Float[Array, " states"]


class Chain(NamedTuple):
    """A model and its rows as tables. `step_into(u)` is the transition matrix into a row."""

    values: PyTree
    first: LogProbabilities
    step_into: Callable[[Row], LogProbabilities]
    later_rows: Row
    seen: Float[Array, "rows states"]

    @classmethod
    def of(cls, model: Model, rows: Row) -> "Chain":
        states, u = finite_states(model), trees.take(rows, 0)
        values = jax.tree.map(jnp.asarray, states.values)
        steady = None if states.step_reads_row else probability_tables.of_step(model, values, u)

        def seen(u: Row) -> Array:
            return jax.vmap(lambda x: probability_tables.of_observations(model, x, u))(values)

        return cls(
            values,
            probability_tables.of_law(model.process.initial(u), values),
            lambda u: steady or probability_tables.of_step(model, values, u),
            trees.take(rows, slice(1, None)),
            jax.vmap(seen)(rows),
        )


class Forward(NamedTuple):
    """`log p(x[t], y[1:t])` is `logs[t]` plus the sum of `shifts[:t + 1]`.

    A shift is -inf at an impossible row, and NaN where the probabilities of a step that could be
    taken do not sum to 1. The recursion starts again after either.
    """

    logs: Float[Array, "rows states"]
    shifts: Float[Array, " rows"]

    @property
    def terms(self) -> Float[Array, " rows"]:
        """Their sum is the log-likelihood. They cost less than `increments`."""
        return self.shifts.at[-1].add(_log_sum(self.logs[-1]))

    @property
    def increments(self) -> Float[Array, " rows"]:
        """`log p(y[t] | y[1:t-1])`."""
        return self.shifts + jnp.diff(_log_sum(self.logs.T), prepend=0.0)


def run(chain: Chain, combine: Callable[[Array], Array] | None = None) -> Forward:
    """The forward recursion. With `max` over the first axis as `combine`, it is Viterbi's."""

    def update(predicted: Logs, seen: Logs, is_improper: Array) -> tuple[Logs, Forward]:
        shift = stop_gradient(_highest(joint := predicted + seen))
        logs = jnp.where(jnp.isfinite(shift), joint - shift, 0.0)
        return logs, Forward(logs, jnp.where(is_improper, jnp.nan, shift))

    def step(before: Logs, inputs: tuple[Row, Logs]) -> tuple[Logs, Forward]:
        (u, seen), moves = inputs, chain.step_into(inputs[0])
        predicted = (combine or _log_sum)(before[:, None] + moves.logs)
        is_improper = reduced(jnp.logical_or, moves.is_improper & (before > -jnp.inf))
        if u.active is not None:
            predicted, is_improper = jnp.where(u.active, predicted, before), is_improper & u.active
        return update(predicted, seen, is_improper)

    logs, first = update(chain.first.logs, chain.seen[0], chain.first.is_improper)
    body = step if len(logs) <= _MOST_STORED else jax.checkpoint(step)
    return trees.prepend(first, jax.lax.scan(body, logs, (chain.later_rows, chain.seen[1:]))[1])


def smoothed(chain: Chain, forward: Forward) -> Float[Array, "rows states"]:
    """`P(x[t] | y[1:T])`."""

    def back(after: Array, before: Logs, moves: Array, _: None) -> Array:
        total = _log_sum(joint := before[:, None] + moves)
        return linalg.matmul(jnp.exp(joint - jnp.where(total > -jnp.inf, total, 0.0)), after)

    return _backward(chain, forward, jax.nn.softmax(forward.logs[-1]), back, None)


def draw_path(chain: Chain, forward: Forward, key: PRNGKeyArray) -> PyTree:
    """One draw from `p(x[1:T] | y[1:T])`, by backward sampling."""
    uniforms = random.uniform(key, forward.shifts.shape)

    def back(after: Array, before: Logs, moves: Array, uniform: Array) -> Array:
        return _chosen(before + moves[:, after], uniform)

    last = _chosen(forward.logs[-1], uniforms[-1])
    return trees.take(chain.values, _backward(chain, forward, last, back, uniforms[:-1]))


def likeliest_path(chain: Chain) -> PyTree:
    """The path of greatest probability given the data (Viterbi 1967)."""
    best = run(chain, _highest)

    def back(after: Array, before: Logs, moves: Array, _: None) -> Array:
        return jnp.argmax(before + moves[:, after])

    return trees.take(chain.values, _backward(chain, best, best.logs[-1].argmax(), back, None))


def terms(model: Model, rows: Row) -> Float[Array, " rows"]:
    """A number for each row, whose sum is the exact log-likelihood."""
    return run(Chain.of(model, rows)).terms


def trajectory(model: Model, rows: Row, key: PRNGKeyArray) -> Trajectory:
    """`terms`, with a draw of the path."""
    forward = run(chain := Chain.of(model, rows))
    return Trajectory(draw_path(chain, forward, key), forward.terms)


def _backward(chain: Chain, forward: Forward, last: Array, back: Callable, extras: Any) -> Array:
    """Every row's value, from the `last` by `back(next value, logs, transitions, extra)`."""

    def step(after: Array, inputs: tuple[Logs, Row, Any]) -> tuple[Array, Array]:
        before, u, extra = inputs
        value = back(after, before, chain.step_into(u).logs, extra)
        return (value if u.active is None else jnp.where(u.active, value, after),) * 2

    inputs = forward.logs[:-1], chain.later_rows, extras
    return jnp.concatenate([jax.lax.scan(step, last, inputs, reverse=True)[1], last[None]])


def _chosen(logs: Logs, uniform: Array) -> Int[Array, ""]:
    lower = jnp.asarray(np.tri(len(logs)), logs.dtype)
    cumulative = linalg.matmul(lower, jnp.exp(logs - _highest(logs)))
    return reduced(jnp.add, (cumulative < uniform * cumulative[-1]).astype(int))


def _highest(logs: Float[Array, " states *rest"]) -> Float[Array, "*rest"]:
    return reduced(jnp.maximum, logs)


def _log_sum(logs: Float[Array, " states *rest"]) -> Float[Array, "*rest"]:
    """Over the first axis. The gradient is 0, not NaN, where every term is -inf."""
    top = stop_gradient(_highest(logs))
    is_empty = top == -jnp.inf
    total = reduced(jnp.add, jnp.exp(logs - jnp.where(is_empty, 0.0, top)))
    return top + jnp.log(jnp.where(is_empty, 1.0, total))
