"""`ssm.forecast_draws`: futures simulated from draws of the parameters and the final state.

Unlike `ssm.forecast`, it can be called under `jit`, `vmap` and `grad`.
"""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from ssm_jax.core import dynamics
from ssm_jax.core.calendars.calendar import Calendar
from ssm_jax.core.covariates import covariate_table, covariate_times
from ssm_jax.core.data import Data
from ssm_jax.core.model import Model, fixed_values
from ssm_jax.core.parameters import Params
from ssm_jax.core.problem import Problem, prepare
from ssm_jax.core.retries import retrying
from ssm_jax.core.row import Row
from ssm_jax.core.sites import alignment
from ssm_jax.core.tracing import cache_keys, feedback, methods
from ssm_jax.errors import DataError, ModelError, require_count
from ssm_jax.filters.particle.feynman_kac import FilterState
from ssm_jax.filters.particle_filter import FilterResult
from ssm_jax.fitting.posterior import Posterior
from ssm_jax.fitting.result import Fit
from ssm_jax.forecasting.future_rows import Ensemble, Future, Horizon, by_name, future_rows_of
from ssm_jax.forecasting.projection import Projection, Quantity, Target
from ssm_jax.forecasting.site_origins import future_rows_by_site
from ssm_jax.numerics import random, trees
from ssm_jax.numerics.compile import is_traced, jit
from ssm_jax.simulation import discrete_draws
from ssm_jax.simulation.simulator import NoiseLevel
from ssm_jax.storage.draws import pooled

LogWeights = Float[Array, " draws *sites"]


class ForecastDraws(NamedTuple):
    """Weighted futures from `ssm.forecast_draws`.

    Attributes:
        draws: The quantity's pytree, with leaves `(draws, [sites,] horizon, ...)`. A future that
            overflowed is NaN from there on.
        log_weights: `(draws,)`, or `(draws, sites)` if each site has its own. They are normalised,
            and all equal unless the start was weighted.
    """

    draws: PyTree
    log_weights: LogWeights


@retrying
def forecast_draws(
    model: Model,
    data: Data,
    start: Posterior | Fit | FilterResult | FilterState | PyTree,
    *,
    horizon: Horizon,
    params: Params | None = None,
    log_weights: ArrayLike | None = None,
    inputs: Mapping[str, Any] | None = None,
    quantity: Quantity | None = None,
    stream: str | None = None,
    draws: int | None = None,
    key: random.KeyLike,
) -> ForecastDraws:
    """Simulate futures as `ssm.forecast` does. It works under `jit`, `vmap` and `grad`.

    Each future is a function of standard noise, so the gradient is pathwise. It reaches the model's
    numbers, the inputs, and the start with its weights: nothing is resampled. A discrete draw, such
    as a count or a regime, has no derivative. If its law depends on what is differentiated, asking
    for the gradient raises a `ModelError`. A jump that you write yourself, as in `x > 0`, has a
    slope of 0 as it does anywhere in JAX.

    Args:
        model: The model.
        data: The rows so far. The forecast begins after the last, which also holds any lagged
            inputs. Each site's begins after its own last row, and there is no total.
        start: The result of `ssm.posterior`, `ssm.fit` or `ssm.particle_filter`, or a filter's
            `state`. Or else the state at the last row: one value, or draws `(draws, [sites,] ...)`.
        horizon: The number of steps, or the times to forecast, which cannot be traced.
        params: For the fields that hold an `ssm.param`: one value, or a draw for each of the
            start's. They replace the start's own.
        log_weights: For draws of the state that are weighted, `(draws, [sites])`.
        inputs: As for `ssm.forecast`. Numbers, arrays and an `ssm.Ensemble` may be traced.
        quantity: As for `ssm.forecast`.
        stream: Forecast this stream's observations, with their error, instead of the state.
        draws: How many futures to simulate, spread evenly over the start's draws. By default, one
            for each.
        key: A JAX key or an integer seed.
    """
    if quantity is not None and not callable(quantity):
        raise TypeError(f"quantity must be a function of the state, not {quantity!r}.")
    problem, key = prepare(model, data, continued=True), random.as_key(key)
    if stream is None and quantity is None and problem.model.process.forecasts_observations:
        stream = problem.model.streams[0]
    if stream is not None:
        problem.model.columns_of(stream)
    state, own_params, log_weights = _unpacked(problem, start, log_weights)
    drawn, fixed = _drawn_and_fixed(problem.model, own_params | dict(params or {}))
    state, size = _aligned(problem, state, drawn, log_weights)
    require_count("draws", draws := size if draws is None else draws)

    inputs = by_name(problem, inputs)
    if is_traced(covariate_table.tables_in(problem.model)):
        raise ModelError(
            "A forecast must read the times of the model's Covariates, which are traced. Let your "
            "function close over them."
        )
    if is_traced(problem.data.t):
        model, future = problem.model, _after_traced_times(problem, horizon, inputs, stream)
    else:
        is_own = bool(problem.data.sites) and not np.ndim(horizon)
        lay_out = future_rows_by_site if is_own else future_rows_of
        future = lay_out(problem, horizon, inputs, stream)[0]
        t = np.asarray(future.t)
        model = covariate_times.for_forecast(problem.model, problem.data, inputs, t)
    target = _GuardedTarget(quantity, stream)
    plain = functools.partial(Target(quantity, stream), key=key)
    model = cache_keys.extended(model, quantity, plain)
    steps = np.size(horizon) if np.ndim(horizon) else int(horizon)  # type: ignore[arg-type]
    projection = Projection(model, future, drawn, state, target, key, steps, has_total=False)
    sources = (np.arange(draws, dtype=np.int64) * size // draws).astype(np.int32)
    return _simulate(projection, fixed, log_weights, sources)


def _unpacked(problem: Problem, start: Any, log_weights: Any) -> tuple[PyTree, Params, Any]:
    """A start's states, parameters and any log-weights, with the draws first."""
    if not isinstance(start, Posterior | Fit | FilterResult | FilterState):
        return start, {}, None if log_weights is None else jnp.asarray(log_weights, float)
    if log_weights is not None:
        raise TypeError(f"A {type(start).__name__} brings its own weights; leave log_weights out.")
    if isinstance(start, Posterior):
        return start.final_state, start.params, start.log_weights
    if isinstance(start, Fit):
        return pooled(start.final_state), pooled(start.params), None
    last = start.state if isinstance(start, FilterResult) else start
    state, log_weights = last.particles, last.log_weights
    if problem.data.sites and log_weights.ndim > 1:
        state, log_weights = jax.tree.map(lambda x: x.swapaxes(0, 1), (state, log_weights))
        if problem.traits.links:
            is_one_block = (log_weights == log_weights[:, :1]).all()
            if not (is_traced(is_one_block) or is_one_block):
                what = "a forecast from a filter of several blocks"
                raise alignment.refusal(problem.model, what, "Leave blocks= out.")
            log_weights = jnp.where(is_one_block, log_weights[:, 0], jnp.nan)
    return state, {}, log_weights


def _drawn_and_fixed(model: Model, params: Params) -> tuple[Params, Params]:
    """The parameters that have a leading axis of draws, and the rest."""
    shapes = model.space.shapes
    drawn = {
        name: jnp.asarray(x, float)
        for name, x in params.items()
        if name in shapes and np.ndim(x) and np.shape(x)[1:] == shapes[name]
    }
    first = {name: x[0] for name, x in drawn.items()}
    values = fixed_values(model, {**params, **first}, "A forecast")
    return drawn, {name: x for name, x in values.items() if name not in drawn}


def _aligned(
    problem: Problem, state: PyTree, drawn: Params, log_weights: Any
) -> tuple[PyTree, int]:
    """The state with an axis of draws, and their number, on which all the arguments must agree."""
    like, sites = problem.traits.state, np.shape(problem.data.t)[:-1]
    shapes = {n: (*sites, *x.shape) for n, x in trees.named_leaves(like, "state").items()}
    refusal = ModelError(
        f"The start must hold the model's state, shaped {shapes}, or draws of it along a first "
        'axis. The particles of proposal="rao_blackwell" are no states: run it with '
        'store="particles", and pass the last row of those, with their log_weights.'
    )
    structure: Any = jax.tree.structure(like)
    try:
        pairs = zip(structure.flatten_up_to(state), jax.tree.leaves(like), strict=True)
        leaves = dict(zip(shapes, (jnp.asarray(x, to.dtype) for x, to in pairs), strict=True))
    except (TypeError, ValueError):
        raise refusal from None
    if any(shapes[name] not in (x.shape, x.shape[1:]) for name, x in leaves.items()):
        raise refusal
    counts = {name: len(x) for name, x in leaves.items() if x.shape != shapes[name]}
    counts |= {f"params[{name!r}]": len(x) for name, x in drawn.items()}
    if log_weights is not None:
        allowed = {(), () if problem.traits.links else sites}
        if not log_weights.ndim or log_weights.shape[1:] not in allowed:
            raise DataError(
                f"log_weights has the shape {log_weights.shape}, but must be (draws,), or for "
                "independent sites (draws, sites)."
            )
        counts["log_weights"] = len(log_weights)
    if len(set(counts.values())) > 1 or 0 in counts.values():
        raise DataError(f"The numbers of draws must agree, and not be 0; they are {counts}.")
    size = max(counts.values(), default=1)
    whole = [jnp.broadcast_to(x, (size, *shapes[name])) for name, x in leaves.items()]
    return structure.unflatten(whole), size


def _after_traced_times(
    problem: Problem, horizon: Horizon, inputs: Mapping[str, Any], stream: str | None
) -> Future:
    """The future of a table that is an argument of the caller's `jit`: steps like its last."""
    model, data, rows = problem[:3]
    given = jax.tree.leaves(inputs)
    tables = [each.members if isinstance(each, Ensemble) else each for each in given]
    if (
        np.ndim(horizon)
        or not model.process.fixed_step
        or (data.calendar.unit and methods.reads_time(model, or_interval=True))
        or covariate_table.tables_in(model)
        or any(isinstance(each, pd.Series | pd.DataFrame) for each in tables)
    ):
        raise DataError(
            "This forecast needs to know the table's times, which are traced. Let your function "
            "close over the table, or make it there by ssm.Data.from_arrays with plain times.",
            column=data.time,
        )
    counted = trees.replace(data, t=np.zeros(data.t.shape), calendar=Calendar(1.0))
    future = future_rows_of(problem._replace(data=counted), horizon, inputs, stream)[0]
    last = np.reshape(data.lengths, (*data.t.shape[:-1], 1)) - 1
    end, step = (jnp.take_along_axis(x, last, axis=-1) for x in (rows.t, rows.dt))
    t = end + step * future.t
    own_time = {data.time: t[None]} if data.time in future.members.keys() - inputs.keys() else {}
    return future._replace(t=t, dt=step * future.dt, members=future.members | own_time)


class _GuardedTarget(Target):
    """A target that refuses a gradient through the discrete draws that follow from its state."""

    def __call__(
        self, model: Model, x: PyTree, u: Row, key: PRNGKeyArray, noisy: NoiseLevel = True
    ) -> PyTree:
        streams = {feedback.owners(model)[column] for column in u.fed} | {self.stream}
        values = jax.tree.map(_as_floats, super().__call__(model, x, u, key, noisy))
        return discrete_draws.guarded(values, model, x, u, sorted(filter(None, streams)))


def _as_floats(leaf: ArrayLike) -> Array:
    return jnp.asarray(leaf, float)


@jit
def _simulate(
    projection: Projection, fixed: Params, log_weights: LogWeights | None, sources: Array
) -> ForecastDraws:
    if log_weights is None:
        log_weights = jnp.zeros(len(sources))
    else:
        projection = dataclasses.replace(projection, state=_possible(projection.state, log_weights))
        # The futures that go on from one draw share its weight.
        copies = jnp.bincount(sources, length=len(log_weights))[sources]
        log_weights = (log_weights[sources].T - jnp.log(copies)).T

    def first_step(model: Model, rows: Row, x: PyTree, values: PyTree) -> PyTree:
        return discrete_draws.guarded(values, model, x, trees.take(rows, 0))

    def one(source: Array, number: Array) -> PyTree:
        draw = projection.draw(source, number)
        draw = draw._replace(params=draw.params | fixed)
        rows, values = projection.future.rows(draw.inputs), projection.run(draw, number)
        return dynamics.over_sites(
            first_step, projection.model, draw.params, rows, draw.state, values
        )

    draws = jax.vmap(one)(sources, jnp.arange(len(sources), dtype=jnp.int32))
    return ForecastDraws(draws, jax.nn.log_softmax(log_weights, axis=0))


def _possible(state: PyTree, log_weights: LogWeights) -> PyTree:
    """Draws of weight 0 may be NaN, which would reach a gradient. They become the heaviest one."""
    best = log_weights.argmax(axis=0)
    heaviest = trees.take(state, (best, *np.indices(best.shape)))
    return trees.select(log_weights > -jnp.inf, state, heaviest)
