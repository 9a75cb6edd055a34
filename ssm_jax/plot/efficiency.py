"""Plots a comparison of Monte Carlo methods: their variance against their cost, or their bias."""

from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from ssm_jax.plot import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis


def methods(
    table: pd.DataFrame,
    statistic: Literal["variance", "bias"] = "variance",
    *,
    variable: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """A comparison of methods, with bars of two Monte Carlo errors.

    Args:
        table: From `ssm.compare_methods`.
        statistic: `"variance"` is drawn against the seconds that one run takes, on log scales. The
            grey diagonals each have one variance times seconds, and are a factor of 10 apart, so
            the best method is on the lowest. `"bias"` is drawn by method.
        variable: By default, the first.
        ax: By default, a new pyplot figure's.
    """
    if "variance_x_seconds" not in getattr(table, "columns", ()):
        raise TypeError("Give the table that ssm.compare_methods returns.")
    statistic = style.choose("statistic", statistic, ("variance", "bias"))
    if statistic not in table:
        raise ValueError("The table has no bias. Give ssm.compare_methods exact= or reference=.")
    variables = table.index.unique("variable") if table.index.nlevels > 1 else None
    if name := style.choose("variable", variable, variables):
        table = table.xs(name, level="variable")
    ax, label = style.axes(ax), style.literal(f"{statistic} of {name}" if name else statistic)
    (_bias if statistic == "bias" else _variance)(ax, table, label)
    return ax


def _look(number: int) -> dict:
    marker = style.MARKERS[number % len(style.MARKERS)]
    return {"color": style.line(number)["color"], "marker": marker, "linestyle": "none"}


def _variance(ax: "Axes", table: pd.DataFrame, label: str) -> None:
    if not (is_shown := table["variance"] > 0).any():
        raise ValueError("No method has a variance above 0, so there is nothing to draw.")
    for number, (name, row) in enumerate(table.iterrows()):
        if is_shown.iloc[number]:
            point = row[["seconds", "variance"]].to_numpy(float)
            errors = row[["seconds_se", "variance_se"]].to_numpy(float)
            # On the log scale, where a bar cannot reach 0.
            bars = np.abs(point * np.expm1(np.outer([-2, 2], errors / point)))
            text = style.literal(name, wrap=24)
            across, up = np.hsplit(bars, 2)
            ax.errorbar(point[0], point[1], up, across, label=text, **_look(number))
    ax.set(xscale="log", yscale="log", xlabel="seconds for one run", ylabel=label)
    ax.margins(0.12)
    across, up = np.array(ax.get_xlim()), np.array(ax.get_ylim())
    low, high = np.log10(across * up)
    for power in np.arange(np.ceil(low), high):
        ax.plot(across, 10**power / across, color=style.RULE, linewidth=1, zorder=0)
    ax.set(xlim=across, ylim=up)
    _log_ticks(ax.xaxis)
    _log_ticks(ax.yaxis)
    ax.grid(False)
    style.legend(ax, loc="upper left", bbox_to_anchor=(1, 1))


def _log_ticks(axis: "Axis") -> None:
    """A few plain numbers. Over about one decade, Matplotlib's own labels run together."""
    from matplotlib import ticker

    is_short = np.ptp(np.log10(axis.get_view_interval())) < 2.5
    axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if is_short else (1,)))
    axis.set_major_formatter("{x:.3g}")
    axis.set_minor_formatter(ticker.NullFormatter())


def _bias(ax: "Axes", table: pd.DataFrame, label: str) -> None:
    for number, (bias, error) in enumerate(table[["bias", "bias_se"]].to_numpy()):
        ax.errorbar(bias, number, xerr=2 * error, **_look(number))
    ax.axvline(0, color=style.GREY, linewidth=1, zorder=0)
    ax.set_yticks(range(len(table)), [style.literal(name, wrap=24) for name in table.index])
    ax.locator_params("x", nbins=5)
    ax.set(xlabel=label, ylim=(len(table) - 0.5, -0.5))
