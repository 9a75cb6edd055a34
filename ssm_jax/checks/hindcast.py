"""One forecast of a backtest, from a past origin, and its predictive density of the outcomes."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, PRNGKeyArray, PyTree

from ssm_jax.checks import selection
from ssm_jax.core import dynamics
from ssm_jax.core.covariates import covariate_table
from ssm_jax.core.data import Data
from ssm_jax.core.labels import Axes
from ssm_jax.core.model import Model
from ssm_jax.core.problem import Problem
from ssm_jax.core.row import Row
from ssm_jax.core.tracing import feedback
from ssm_jax.errors import DataError
from ssm_jax.fitting.result import Fit
from ssm_jax.forecasting.chunks import chunk_size, chunks
from ssm_jax.forecasting.forecast import Forecast, report_failures
from ssm_jax.forecasting.future_rows import Ensemble
from ssm_jax.forecasting.projection import Projection, Target, project
from ssm_jax.numerics import random, trees
from ssm_jax.numerics.compile import jit_small
from ssm_jax.simulation import simulator
from ssm_jax.storage import pointwise

_MEMBERS = 1000


def inputs_read(problem: Problem, streams: Sequence[str], given: Collection[str]) -> list[str]:
    """The inputs that a forecast of these streams needs, apart from the time and its own draws."""
    needed = feedback.needs(problem.model, streams, given).inputs
    known = {problem.data.time, *covariate_table.names_in(problem.model)}
    return [name for name in needed if name not in known]


def at_times(data: Data, column: Any, times: np.ndarray) -> np.ndarray:
    """A column at some times, or at each site's own, with NaN where a site has no such row."""
    wanted = np.broadcast_to(times, (len(data.lengths), times.shape[-1]))
    found = np.full(wanted.shape, np.nan)
    slack = data.calendar.slack
    for site, (t, values) in enumerate(zip(*np.atleast_2d(data.t, column), strict=True)):
        t = t[: data.lengths[site]]
        row = np.minimum(np.searchsorted(t, wanted[site] - slack), len(t) - 1)
        found[site] = np.where(np.abs(t[row] - wanted[site]) <= slack, values[row], np.nan)
    return found


def future_inputs(
    past: Problem,
    whole: Problem,
    names: Sequence[str],
    known: Sequence[str],
    times: np.ndarray,
    rng: np.random.Generator,
) -> dict[str, Any]:
    """The real values of the known inputs, and for the others, past rows drawn at random.

    Inputs come from the same past row, so their correlation is kept. The times include those that
    a site which ended early must catch up on.
    """
    data = past.data
    ends = np.ravel(data.t[..., -1])
    if past.model.process.fixed_step and times.ndim == 1:
        behind = round(data.calendar.slots(ends, ends.min()).max())
        times = np.r_[data.calendar.after(ends.max(), np.arange(1 - behind, 1)), times]
    picks = rng.uniform(size=(times.shape[-1], _MEMBERS))
    found: dict[str, Any] = {}
    for name in names:
        real, each = at_times(whole.data, whole.rows[name], times), []
        for site, column in enumerate(np.atleast_2d(past.rows[name])):
            column = column[: data.lengths[site]]
            if not len(column := column[np.isfinite(column)]):
                raise DataError(
                    f"Input {name!r} has no value up to {data.calendar.label(ends.max())}."
                )
            members = column[(picks * len(column)).astype(int)]
            if name in known:
                # A known input can be blank only on a row that is not scored.
                members = np.where(np.isnan(real[site, :, None]), members, real[site, :, None])
            index = data.calendar.labels(times if times.ndim == 1 else times[site], data.time)
            each.append(Ensemble(pd.DataFrame(members, index)))
        found[name] = dict(zip(data.sites, each, strict=True)) if data.sites else each[0]
    return found


def hindcast(
    fit: Fit,
    times: np.ndarray,
    horizon: int,
    inputs: Mapping[str, Any],
    outcomes: Mapping[str, np.ndarray],
    streams: tuple[str, ...],
    draws: int,
    key: PRNGKeyArray,
) -> tuple[Forecast, dict[str, np.ndarray]]:
    """Forecast the streams to the last `horizon` of `times`, which each site may have its own of.

    Also returns each column's log predictive density of its `outcomes` `(sites, horizon)`: the log
    of the mean over draws of `p(y | x)`. The outcomes have no part in the draws.
    """
    from scipy import special

    problem = fit.problem()
    data, model = problem.data, problem.model
    is_own = times.ndim > 1
    asked: Any = horizon if is_own else data.calendar.labels(times, data.time)
    target = Target(None, streams[0])
    projection = project(fit, problem, asked, inputs, target, key, is_own, streams[1:])[0]
    projection, future = dataclasses.replace(projection, horizon=horizon), projection.future
    padding = (0, 0), (future.t.shape[-1] - horizon, 0)
    seen = {
        column: np.pad(values, padding, constant_values=np.nan).reshape(future.t.shape)
        for column, values in outcomes.items()
    }
    marginal = tuple(
        stream
        for stream in streams
        if len(model.columns_of(stream)) == 1 or problem.traits.streams[stream].allows_partial
    )
    size = chunk_size(projection, 2 * len(outcomes), future.t.size, draws, looped=False)
    parts = [
        trees.take(jax.device_get(_run(projection, seen, streams, marginal, *chunk)), slice(count))
        for *chunk, count in chunks(projection, draws, range(draws), size)
    ]
    values, densities = jax.tree.map(lambda leaf: leaf.astype(float), trees.concatenate(parts))
    axes = Axes.at(data, times[..., -horizon:])
    forecast = Forecast({c: values[c] for c in selection.columns_of(model, streams)}, axes)
    report_failures(model, forecast.num_failed, draws)
    log_densities = {}
    for column, terms in densities.items():
        is_valid = ~np.isnan(values[column])
        total = special.logsumexp(np.where(is_valid & ~np.isnan(terms), terms, -np.inf), axis=0)
        log_densities[column] = np.atleast_2d(total - np.log(np.maximum(is_valid.sum(axis=0), 1)))
    return forecast, log_densities


@jit_small
def _run(
    projection: Projection,
    outcomes: dict[str, Array],
    streams: tuple[str, ...],
    marginal: tuple[str, ...],
    sources: Array,
    numbers: Array,
) -> tuple[dict[str, Array], dict[str, Array]]:
    def report(model: Model, x: PyTree, u: Row, key: PRNGKeyArray) -> tuple[Any, ...]:
        return x, pointwise.replicate(model, x, u, key, streams), u.columns, u.before

    def one_draw(source: Array, number: Array) -> PyTree:
        def one_site(model: Model, rows: Row, x: PyTree, key: PRNGKeyArray, seen: dict) -> PyTree:
            path, values, columns, before = simulator.simulate_path(
                model, rows, x, key, number, report
            )
            path = trees.prepend(x, jax.tree.map(lambda a, b: a.astype(b.dtype), path, x))
            blank = dict.fromkeys(selection.columns_of(model, model.streams), rows.t * jnp.nan)
            # The laws read what was simulated. Only the value that they score is what happened.
            rows = dataclasses.replace(rows, columns=blank | columns, before=before)
            steps = trees.take(path, slice(-1)), trees.take(path, slice(1, None)), rows, seen
            densities = jax.vmap(lambda *step: _by_column(model, marginal, *step))(*steps)
            return trees.take((values, densities), slice(-projection.horizon, None))

        model, draw = projection.model, projection.draw(source, number)
        keys = dynamics.site_keys(model, random.keys_at(projection.key, 1))
        rows = projection.future.rows(draw.inputs)
        return dynamics.over_sites(one_site, model, draw.params, rows, draw.state, keys, outcomes)

    return jax.vmap(one_draw)(sources, numbers)


def _by_column(
    model: Model, streams: Sequence[str], before: PyTree, x: PyTree, u: Row, seen: dict[str, Array]
) -> dict[str, Array]:
    return {
        column: pointwise.log_density(model, stream, before, x, u, {column: seen[column]})
        for stream in streams
        for column in model.columns_of(stream)
    }
