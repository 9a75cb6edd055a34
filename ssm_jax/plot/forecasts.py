"""Plots a forecast as a fan chart: alone, beside its variance partition, or for many sites."""

import itertools
import math
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ssm_jax.fitting.result import Fit
from ssm_jax.forecasting.forecast import Forecast
from ssm_jax.plot import partitions, style
from ssm_jax.plot.history import History, history
from ssm_jax.uncertainty.partition import Partition

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LEVELS = (0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975)
# How many times the data's range a linear axis may span, and a logarithmic one reach beyond it.
_MOST_LINEAR_SPAN, _MOST_LOG_REACH = 2.5, 100
_MOST_PANELS = 12
_BANDS = {"95%": "#d3e5f3", "80%": "#a9cce8", "50%": "#74abd6"}


def forecast(
    forecast: Forecast,
    fit: Fit | None = None,
    *,
    held_out: pd.Series | None = None,
    site: str | None = None,
    variable: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """A fan chart: the median, and the central 50%, 80% and 95% intervals.

    Where a wide fan would flatten the past, the axis is logarithmic, or the fan is cut off. The
    axis's label says which.

    Args:
        forecast: From `ssm.forecast`.
        fit: Adds the smoothed past, and each column of data whose mean or median is the quantity
            that was forecast.
        held_out: Values that the fit did not see, by time. Those beyond the horizon are left out.
        site: By default, the total of all sites.
        variable: Which part of a quantity that has several; by default, the first.
        ax: By default, a new pyplot figure's.
    """
    return fan_chart(history(forecast, fit, site, variable), held_out, ax)


def fan_chart(
    found: History, held_out: pd.Series | None, ax: "Axes | None", legend: bool = True
) -> "Axes":
    """Draw what `forecast` draws, for a series that `history` has already picked out."""
    ax, future = style.axes(ax), _quantiles(found.future)
    known = [found.data.to_numpy(float).ravel()]
    if found.past is not None and len(found.past):
        past = _quantiles(found.past)
        ax.fill_between(past.index, past[0.025], past[0.975], color="#dcdfe2", linewidth=0)
        ax.plot(past.index, past[0.5], color=style.GREY, linewidth=1.3, label="estimate, 95%")
        ax.axvline(past.index[-1], color=style.GREY, linewidth=0.8, linestyle=":")
        future = pd.concat([past[-1:], future])
        known.append(past[0.5].to_numpy())
    for (column, values), marker in zip(
        found.data.items(), itertools.cycle(style.MARKERS), strict=False
    ):
        label = "data" if found.data.shape[1] == 1 else style.literal(column)
        size = 3.5 if len(values) < 150 else 2
        ax.plot(values.index, values, marker, color=style.INK, markersize=size, label=label)
    _fan(ax, future)
    if held_out is not None:
        shown = pd.Series(held_out).dropna()
        if len(shown := shown[shown.index <= future.index[-1]]):
            options: dict = {
                "color": style.ORANGE,
                "markerfacecolor": "white",
                "markeredgewidth": 1.4,
            }
            ax.plot(shown.index, shown, "D", markersize=4.5, label="held out", **options)
            known.append(shown.to_numpy(float))
    style.time_axis(ax, found.future.index)
    ax.margins(x=0.02)
    remark = _keep_in_view(ax, np.concatenate(known), future[0.5].to_numpy())
    style.plain_numbers(ax.yaxis)
    ax.set_ylabel(style.literal(found.name, wrap=36) + (f"\n({remark})" if remark else ""))
    if legend:
        style.legend_above(ax, columns=4)
    return ax


def _keep_in_view(ax: "Axes", known: np.ndarray, medians: np.ndarray) -> str:
    """Stop the bands from flattening the `known` values. Returns what was done, in words."""
    from matplotlib import ticker

    known, (bottom, top) = known[np.isfinite(known)], ax.dataLim.intervaly
    if not len(known) or not np.isfinite(top - bottom):
        return ""
    wanted = np.r_[known, medians[np.isfinite(medians)]]
    low, high = wanted.min(), wanted.max()
    if bottom >= 0 and known.min() > 0 and top > _MOST_LINEAR_SPAN * known.max():
        ends = (
            max(bottom, known.min() / _MOST_LOG_REACH),
            min(top, max(known.max() * _MOST_LOG_REACH, high)),
        )
        ax.set_yscale("log")
        ax.set_ylim(ends[0] / 1.1, ends[1] * 1.1)
        steps = (1, 2, 5) if ends[1] < 300 * ends[0] else (1,)
        ax.yaxis.set_major_locator(ticker.LogLocator(subs=steps))
        ax.yaxis.set_minor_locator(ticker.NullLocator())
        return "log scale" + ", band cut off" * bool(ends[0] > bottom or ends[1] < top)
    room = max(high - low, abs(high), abs(low))
    if room and top - bottom > _MOST_LINEAR_SPAN * room:
        ax.set_ylim(max(bottom, low - room), min(top, high + room))
        return "band cut off"
    return ""


def _quantiles(draws: pd.DataFrame) -> pd.DataFrame:
    """Quantiles by time, of a table with draws across."""
    with warnings.catch_warnings():
        # The forecast has already warned of draws that failed.
        warnings.simplefilter("ignore", RuntimeWarning)
        # NumPy sorts faster than it partitions at several places.
        values = np.nanquantile(np.sort(np.ascontiguousarray(draws, float)), _LEVELS, axis=1)
    return pd.DataFrame(values.T, draws.index, _LEVELS)


def _fan(ax: "Axes", levels: pd.DataFrame) -> None:
    times, alone = levels.index, len(levels) == 1
    ax.plot(times, levels[0.5], "_" if alone else "-", color=style.BLUE, lw=2, label="forecast")
    for number, (label, colour) in enumerate(_BANDS.items()):
        low, high = levels.iloc[:, number], levels.iloc[:, -1 - number]
        if alone:
            ax.vlines(times, low, high, color=colour, linewidth=8, label=label, zorder=1)
        else:
            ax.fill_between(times, low, high, color=colour, linewidth=0, label=label)


def overview(
    forecast: Forecast,
    partition: Partition | pd.DataFrame,
    fit: Fit | None = None,
    *,
    held_out: pd.Series | None = None,
    site: str | None = None,
    variable: str | None = None,
) -> "Figure":
    """The fan chart beside a partition or variance shares, in a figure made without pyplot."""
    figure = style.figure(11, 4.2)
    left, right = figure.subplots(1, 2, width_ratios=(1.7, 1))
    _forecast(forecast, fit, held_out=held_out, site=site, variable=variable, ax=left)
    partitions.partition(partition, site=site, variable=variable, ax=right)
    style.title(left, "Forecast")
    style.title(right, "Where its uncertainty comes from")
    return figure


def side_by_side(series: Mapping[str, tuple[History, pd.Series | None]]) -> "Figure":
    """The fan charts of the first of many sites, each with its held-out values."""
    shown = list(series.items())[:_MOST_PANELS]
    columns = min(len(shown), 3)
    rows = math.ceil(len(shown) / columns)
    figure = style.figure(max(4.2 * columns, 6), 2.8 * rows + 0.4)
    for place, (name, (found, held_out)) in enumerate(shown, 1):
        ax = figure.add_subplot(rows, columns, place)
        style.title(fan_chart(found, held_out, ax, legend=place == 1), name)
    if len(series) > len(shown):
        figure.suptitle(f"The first {len(shown)} of {len(series)} sites")
    return figure


_forecast = forecast
