"""The fan chart."""

import itertools
import warnings
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ssm_jax.fitting.result import Fit
from ssm_jax.forecasting.forecast import Forecast
from ssm_jax.plot import partitions, style
from ssm_jax.plot.history import history
from ssm_jax.uncertainty.partition import Partition

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LEVELS = (0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975)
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

    Args:
        forecast: From `ssm.forecast`.
        fit: Adds the smoothed past, and each column of data whose mean or median is the quantity
            that was forecast.
        held_out: Values that the fit did not see, by time. Those beyond the horizon are left out.
        site: By default, the total of all sites.
        variable: Which part of a quantity that has several; by default, the first.
        ax: By default, a new pyplot figure's.
    """
    found = history(forecast, fit, site, variable)
    ax, future = style.axes(ax), _quantiles(found.future)
    if found.past is not None and len(found.past):
        past = _quantiles(found.past)
        ax.fill_between(past.index, past[0.025], past[0.975], color="#dcdfe2", linewidth=0)
        ax.plot(past.index, past[0.5], color=style.GREY, linewidth=1.3, label="estimate, 95%")
        ax.axvline(past.index[-1], color=style.GREY, linewidth=0.8, linestyle=":")
        future = pd.concat([past[-1:], future])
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
            look: dict = {"color": style.ORANGE, "markerfacecolor": "white", "markeredgewidth": 1.4}
            ax.plot(shown.index, shown, "D", markersize=4.5, label="held out", **look)
    style.time_axis(ax, forecast.times)
    style.plain_numbers(ax.yaxis)
    ax.set_ylabel(style.literal(found.name))
    ax.margins(x=0.02)
    style.legend_above(ax, columns=4)
    return ax


def _quantiles(draws: pd.DataFrame) -> pd.DataFrame:
    """Quantiles by time, of a table with draws across."""
    with warnings.catch_warnings():
        # The forecast has already warned of draws that failed.
        warnings.simplefilter("ignore", RuntimeWarning)
        values = np.nanquantile(draws.to_numpy(float), _LEVELS, axis=1)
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
    partition: Partition,
    fit: Fit | None = None,
    *,
    held_out: pd.Series | None = None,
    site: str | None = None,
    variable: str | None = None,
) -> "Figure":
    """The fan chart beside the partition, in a figure made without pyplot."""
    figure = style.figure(11, 4.2)
    left, right = figure.subplots(1, 2, width_ratios=(1.7, 1))
    _forecast(forecast, fit, held_out=held_out, site=site, variable=variable, ax=left)
    partitions.partition(partition, site=site, variable=variable, ax=right)
    style.title(left, "Forecast")
    style.title(right, "Where its uncertainty comes from")
    return figure


_forecast = forecast
