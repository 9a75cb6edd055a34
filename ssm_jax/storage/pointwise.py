"""Each posterior draw set against each row: log-densities and replicated observations."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as nd
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ssm_jax.core import dynamics, laws
from ssm_jax.core.model import Model
from ssm_jax.core.parameters import Params
from ssm_jax.core.problem import Problem
from ssm_jax.core.row import Row
from ssm_jax.core.traits import inspect, recording_row, traits
from ssm_jax.dist.noise import unwrap
from ssm_jax.errors import ModelError
from ssm_jax.numerics import random, trees
from ssm_jax.numerics.compile import jit, jit_small, shapes_of
from ssm_jax.numerics.padding import padded, unpadded


def over_draws(
    function: Callable[..., PyTree],
    problem: Problem,
    params: Params,
    states: PyTree,
    count: int,
    key: PRNGKeyArray,
    *settings: Any,
    intensive: bool = False,
) -> PyTree:
    """`function(model, rows, states, key, *settings)` for each of `count` draws, and each site.

    The results are NumPy arrays `(count, [sites,] rows or steps, ...)`. None may depend on a
    later row. Draws are taken in turn, so working memory is that of one. An `intensive` function,
    such as a filter, repays a slower compilation.
    """
    rows, axis = problem.rows, np.ndim(problem.rows.t)
    arguments = (
        padded(rows, -1),
        params,
        padded(states, axis),
        random.keys_at(key, np.arange(count)),
    )
    run = _optimised if intensive else _soon_ready
    found = jax.device_get(run(function, problem.model, *arguments, settings))
    return unpadded(found, axis, rows.t.shape[-1])


def _over_draws(
    function: Callable[..., PyTree],
    model: Model,
    rows: Row,
    params: Params,
    states: PyTree,
    keys: PRNGKeyArray,
    settings: tuple,
) -> PyTree:
    def one(draw: tuple) -> PyTree:
        params, states, key = draw
        keys = dynamics.site_keys(model, key)
        return dynamics.over_sites(
            lambda *site: function(*site, *settings), model, params, rows, states, keys
        )

    return jax.lax.map(one, (params, states, keys))


_optimised, _soon_ready = jit(_over_draws), jit_small(_over_draws)


def row_keys(key: PRNGKeyArray, rows: Row) -> PRNGKeyArray:
    """A key for each row of one site."""
    return random.keys_at(key, jnp.arange(len(rows.t)))


def by_column(model: Model, stream: str, value: Array) -> dict[str, Array]:
    """One row's value of a stream, or a value common to its columns, by column."""
    columns = model.columns_of(stream)
    return dict(zip(columns, jnp.broadcast_to(value, (len(columns),)), strict=True))


def replicate(
    model: Model, x: PyTree, u: Row, key: PRNGKeyArray, streams: Sequence[str]
) -> dict[str, Array]:
    """New observations of the state `x`, by column."""
    columns: dict[str, Array] = {}
    for stream in streams:
        own = random.keys_at(key, model.streams.index(stream))
        columns |= by_column(model, stream, dynamics.draw_observation(model, stream, x, u, own))
    return columns


def undrawable(problem: Problem) -> dict[str, str]:
    """The streams from which no data can be drawn, each with the reason."""
    return shapes_of(_undrawable, problem.model, padded(problem.rows, -1))


def _undrawable(model: Model, rows: Row) -> dict[str, str]:
    found, reasons = traits(model), {}
    params = {name: np.zeros(shape) for name, shape in model.space.shapes.items()}

    def draw(model: Model, rows: Row, stream: str) -> None:
        x = jax.tree.map(lambda leaf: jnp.ones(leaf.shape, leaf.dtype), found.state)
        replicate(model, x, trees.take(rows, 0), jax.random.key(0), [stream])

    def trace(model: Model, params: Params, rows: Row, stream: str) -> None:
        dynamics.over_sites(lambda model, rows: draw(model, rows, stream), model, params, rows)

    for stream in model.streams:
        try:
            eqx.filter_eval_shape(trace, model, params, rows, stream)
        except ModelError as error:
            reasons[stream] = str(error)
        except NotImplementedError:
            reasons[stream] = f"{found.streams[stream].family} has no sample method."
    return reasons


def log_density(
    model: Model,
    stream: str,
    before: PyTree,
    x: PyTree,
    u: Row,
    values: Mapping[str, Array] | None = None,
) -> Float[Array, ""]:
    """A stream's `log p(y | x)`, or that of other `values` of some columns; 0 where it is missing.

    For an exact stream it is the density of the step from the state `before`, which is `None` at
    row 1.
    """
    values = values or {column: u[column] for column in model.columns_of(stream)}
    blanks = {c: jnp.array(np.nan) for name in model.streams for c in model.columns_of(name)}
    # The laws are built from the row as it is, since one stream may be another's input.
    alone = dataclasses.replace(u, columns={**u.columns, **blanks, **values})
    if stream not in model.exact_streams:
        law = dynamics.observation_law(model, stream, x, u)
        return laws.observed_log_density(law, model.observed(stream, alone))
    law = model.process.initial(u) if before is None else dynamics.step_law(model, before, u)
    return dynamics.pin(model, law, x, alone)[1]


def can_split(problem: Problem, stream: str) -> bool:
    """Whether each column of a stream has a known law given the others."""
    return (
        problem.traits.streams[stream].allows_partial
        and inspect(_splittable, problem.model)[stream]
    )


def _splittable(model: Model) -> dict[str, bool]:
    x = jax.tree.map(lambda leaf: jnp.ones(leaf.shape, leaf.dtype), traits(model).state)
    found = {s: each.observe(x, recording_row()) for s, each in model.observations.items()}
    return {
        stream: stream in model.exact_streams
        or laws.is_joint_normal(law)
        or not unwrap(law).event_shape
        for stream, law in found.items()
    }


def given_the_others(
    model: Model, stream: str, x: PyTree, u: Row, drawn: Mapping[str, Array]
) -> dict[str, Array]:
    """Replicates of a stream's columns, each made a draw given the row's other values."""
    law, columns = dynamics.observation_law(model, stream, x, u), model.columns_of(stream)
    if not laws.is_joint_normal(law):
        return {}
    assert isinstance(law, nd.MultivariateNormal)
    y, joint = model.observed(stream, u), jnp.stack([drawn[column] for column in columns])
    return {
        c: laws.condition_on_observed(law, joint, y.at[n].set(np.nan))[n]
        for n, c in enumerate(columns)
    }


def log_likelihood(
    model: Model, rows: Row, path: PyTree, split: Sequence[str] = ()
) -> dict[str, Float[Array, " rows"]]:
    """`log_density` along one site's path, by stream.

    The streams to `split` give instead the density of each column given the others.
    """

    def one(before: PyTree, x: PyTree, u: Row) -> dict[str, Array]:
        found = {stream: log_density(model, stream, before, x, u) for stream in model.streams}
        for stream in split:
            whole, columns = found.pop(stream), model.columns_of(stream)
            for column in columns:
                others = {c: u[c] for c in columns if c != column}
                found[column] = whole - log_density(model, stream, before, x, u, others)
        return found

    if not model.exact_streams:
        return jax.vmap(one)(None, path, rows)
    later = jax.vmap(one)(trees.take(path, slice(-1)), *trees.take((path, rows), slice(1, None)))
    return trees.prepend(one(None, *trees.take((path, rows), 0)), later)
