"""Gathers what a fan chart shows of one series: its forecast, its smoothed past and its data."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import PyTree

from ssm_jax.core import dynamics, labels, laws
from ssm_jax.core.model import Model
from ssm_jax.core.parameters import Params
from ssm_jax.core.retries import retrying
from ssm_jax.core.row import Row
from ssm_jax.core.tracing import cache_keys
from ssm_jax.fitting.result import Fit, along_paths
from ssm_jax.forecasting.forecast import Forecast
from ssm_jax.numerics import trees
from ssm_jax.numerics.compile import jit_unoptimised
from ssm_jax.numerics.padding import padded, unpadded
from ssm_jax.plot import style
from ssm_jax.storage.draws import pooled
from ssm_jax.storage.ragged import Ragged

_MOST_DRAWS, _COMPARED_DRAWS = 4000, 8


class History(NamedTuple):
    """Three tables by time. `future` and `past` have a column for each draw.

    `data` has the observed columns that are on the same scale as the forecast.
    """

    future: pd.DataFrame
    past: pd.DataFrame | None
    data: pd.DataFrame
    name: str

    def comparable(self, columns: pd.DataFrame | None) -> pd.Series | None:
        """The values of the first of `columns` that lies on this scale, if one does."""
        names = [] if columns is None else [name for name in columns if name in self.data]
        return columns[names[0]].dropna() if columns is not None and names else None


def history(
    forecast: Forecast, fit: Fit | None, site: object = None, variable: object = None
) -> History:
    """Pick a site and a variable, and find what the fit knows of them."""
    sites = forecast.axes.sites
    series = labels.components(forecast.draws, "state", 1 + forecast.axes.rank)
    site, name = style.choose("site", site, sites), style.choose("variable", variable, series)
    draws = series[name][:, sites.index(site)] if sites else series[name]
    times = forecast.axes.times[forecast.axes.by_site()[sites.index(site) if sites else 0]]
    future, past = pd.DataFrame(draws.T, times), None
    data: dict[str, pd.Series] = {}
    # The past of a sum is on another scale than the fit's.
    if fit is not None and not forecast._is_summed:
        past, data = _past_and_data(forecast, fit, site, name)
    if len(series) == 1:
        name = next(iter(data)) if len(data) == 1 else forecast.name if name == "state" else name
    return History(future, past, pd.DataFrame(data), f"{name}, {site}" if sites else name)


@retrying
def _past_and_data(
    forecast: Forecast, fit: Fit, site: Any, name: str
) -> tuple[pd.DataFrame | None, dict[str, pd.Series]]:
    problem, target = fit.problem(), forecast.target
    quantity, stream = (target.quantity, target.stream) if target else (None, None)
    rank, past = np.ndim(fit.data.t), None
    model = cache_keys.extended(
        problem.model, quantity, lambda model, x, _: dynamics.quantity_of(model, quantity, x)
    )
    if stream is not None:
        columns = [] if quantity else list(problem.model.columns_of(stream))
        columns = [name] if name in columns else columns
    else:
        columns = _columns_that_measure(fit, model, quantity, name)
    # Where the stream is what a process forecasts, its state's quantity is on the same scale.
    is_alike = not quantity and model.process.forecasts_observations
    is_alike &= stream is None or len(model.columns_of(stream)) == 1
    if fit.paths is not None and (stream is None or is_alike):
        if isinstance(fit.paths, Ragged) and site in fit.data.sites:  # type: ignore[operator]
            fit = fit.of_sites(np.array([fit.data.sites.index(site)]))  # type: ignore[union-attr]
            model = fit.problem().model.with_cache_key(model.cache_key)
        params, paths = _thinned((fit.params, fit.states), _MOST_DRAWS)
        values = _quantities(quantity, model, params, padded(paths, rank))
        values = unpadded(values, rank, len(fit.data))
        named = labels.components(values, name if is_alike else "state", 1 + rank)
        past = _by_time(fit, named[name], site)
    return past, {c: _by_time(fit, fit.data[c][None], site)[0].dropna() for c in columns}


def _thinned(draws: PyTree, most: int) -> PyTree:
    """At most `most` draws, evenly spaced over all chains."""
    draws = pooled(draws)
    count = len(jax.tree.leaves(draws)[0])
    return trees.take(draws, np.linspace(0, count - 1, min(count, most)).astype(int))


def _by_time(fit: Fit, values: np.ndarray, site: Any) -> pd.DataFrame:
    """Values `(draws, [sites,] rows)` at one site, or summed at the times that all sites have."""
    data = fit.data
    if not data.sites:
        return pd.DataFrame(values.T, data.calendar.labels(data.t, data.time))
    tables = [
        pd.DataFrame(values[:, i, :n].T, data.calendar.labels(data.t[i, :n], data.time))
        for i, n in enumerate(data.lengths)
        if site in (labels.TOTAL, data.sites[i])
    ]
    return functools.reduce(pd.DataFrame.add, tables).dropna(how="all")


def _columns_that_measure(
    fit: Fit, model: Model, quantity: Callable | None, name: str
) -> list[str]:
    """The columns whose mean or median is the quantity; any other would be on the wrong scale."""
    problem, rank = fit.problem(), np.ndim(fit.data.t)
    params, state = _thinned((fit.params, fit.final_state), _COMPARED_DRAWS)
    last = trees.take(problem.rows, (..., -1))
    values, centres = jax.device_get(_centres(quantity, model, params, state, last))
    wanted, found = labels.components(values, "state", rank)[name][..., None], []
    for stream in problem.model.streams:
        columns = problem.model.columns_of(stream)
        same = np.zeros(len(columns), bool)
        for centre in centres[stream]:
            close = np.isclose(np.reshape(centre, (*wanted.shape[:-1], -1)), wanted, 1e-3, 0)
            same |= close.all(axis=tuple(range(rank)))
        found += [column for column, match in zip(columns, same, strict=True) if match]
    return found


_quantities = jit_unoptimised(along_paths)


@jit_unoptimised
def _centres(
    quantity: Callable | None, model: Model, params: Params, states: PyTree, last: Row
) -> tuple[PyTree, dict[str, list]]:
    """For each draw, the quantity and each stream's median and mean at the last row."""

    def one(model: Model, u: Row, x: PyTree) -> tuple[PyTree, dict[str, list]]:
        centres: dict[str, list] = {}
        for stream in model.streams:
            law, centres[stream] = dynamics.observation_law(model, stream, x, u), []
            for centre in (laws.noise_free, lambda law: law.mean):
                with contextlib.suppress(NotImplementedError, ValueError):
                    centres[stream].append(centre(law))
        return dynamics.quantity_of(model, quantity, x), centres

    return jax.vmap(lambda p, x: dynamics.over_sites(one, model, p, last, x))(params, states)
