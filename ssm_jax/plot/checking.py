"""Plots of model checks: predictive checks, the autocorrelation of residuals, and backtests."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ssm_jax.checks.backtesting import Backtest
from ssm_jax.checks.predictive import PredictiveCheck
from ssm_jax.checks.residual import Residuals
from ssm_jax.core.labels import Axes as Labels
from ssm_jax.plot import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def predictive(
    check: PredictiveCheck,
    statistic: str | None = None,
    *,
    site: str | None = None,
    variable: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The data among their replicates, or one statistic of the data among the replicates'.

    Args:
        check: From `ssm.checks.posterior_predictive` or `prior_predictive`.
        statistic: Its histogram is drawn, with the p-value. One whose observed value varies by
            draw, such as `"squared_discrepancy"`, is a scatter of replicated against observed.
        site: By default the first; for a statistic, the total.
        variable: The column; by default the first.
        ax: By default, a new pyplot figure's.
    """
    if statistic is None:
        return _replicates(check, site, variable, ax)
    (observed, name), (replicated, _), (p_values, _) = (
        style.one_series(table, site, variable)
        for table in (check.observed.T, check.replicated.T, check.summary()["p_value"])
    )
    statistic = style.choose("statistic", statistic, observed.index)
    ax, x, y = style.axes(ax), observed.loc[statistic], replicated.loc[statistic]
    x, y = (each[np.isfinite(x) & np.isfinite(y)].to_numpy() for each in (x, y))
    words = style.literal(f"{statistic.replace('_', ' ')} of {name}")
    if not len(x):
        raise ValueError(f"The {statistic} of {name} is undefined, so there is nothing to draw.")
    if np.ptp(x):
        ax.plot(x, y, ".", color=style.BLUE, markersize=3, alpha=0.5)
        ends = [min(x.min(), y.min()), max(x.max(), y.max())]
        ax.plot(ends, ends, "--", color=style.ORANGE, label="equal")
        ax.set(xlabel=f"observed {words}", ylabel="replicated")
        if ends[0] > 0 and ends[1] > 20 * ends[0]:
            ax.set(xscale="log", yscale="log")
    else:
        low, high = np.quantile(y, [0.005, 0.995])
        ax.hist(y, 30, range=(min(low, x[0]), max(high, x[0])), color=style.SKY, label="replicates")
        ax.axvline(x[0], color=style.INK, linewidth=2, label="data")
        ax.set(xlabel=words, yticks=[])
        ax.spines["left"].set_visible(False)
        ax.locator_params(axis="x", nbins=6)
        style.plain_numbers(ax.xaxis)
    style.title(ax, f"p = {p_values[statistic]:.2f}")
    style.legend(ax)
    return ax


def _replicates(
    check: PredictiveCheck, site: str | None, variable: str | None, ax: "Axes | None"
) -> "Axes":
    column, labels = style.choose("variable", variable, check.replicates), Labels.of(check.data)
    table = labels.summary(check.replicates[column])
    table["data"] = labels.table({"data": check.data[column]})["data"]
    table, place = style.one_series(table.dropna(subset="data"), site, None)
    ax, times = style.axes(ax), table.index
    width = float(np.clip(180 / len(table), 0.8, 6))
    ax.vlines(times, table["q025"], table["q975"], style.SKY, lw=width, label="replicates, 95%")
    _outcomes(ax, table["data"], table["data"].between(table["q025"], table["q975"]))
    _finish(ax, times, ", ".join(filter(None, [column, place])))
    return ax


def _outcomes(ax: "Axes", values: pd.Series, inside: pd.Series) -> None:
    size = 3.5 if len(values) < 80 else 2.2
    ax.plot(values.index[inside], values[inside], "o", color=style.INK, ms=size, label="data")
    if len(missed := values[~inside]):
        ax.plot(missed.index, missed, "X", color=style.ORANGE, ms=6.5, label="data outside")


def _finish(ax: "Axes", times: pd.Index, name: str) -> None:
    ax.set_ylabel(style.literal(name))
    style.time_axis(ax, times)
    style.plain_numbers(ax.yaxis)
    style.legend_above(ax, columns=3)


def autocorrelation(
    residuals: Residuals,
    *,
    variable: str | None = None,
    lags: int | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The residuals' autocorrelation at each lag, against the band that white noise stays in.

    Args:
        residuals: From `ssm.checks.residuals`.
        variable: By default, the first.
        lags: As for `Residuals.autocorrelation`.
        ax: By default, a new pyplot figure's.
    """
    table, name = style.one_series(residuals.autocorrelation(lags), None, variable)
    ax, lag = style.axes(ax), table.index
    band = table["noise_high"] - table["noise_low"]
    ax.bar(lag, band, 1.0, table["noise_low"], color="#dcdfe2", label="white noise, 95%")
    ax.axhline(0, color=style.GREY, linewidth=0.8)
    ax.vlines(lag, table["q025"], table["q975"], color=style.BLUE)
    ax.plot(lag, table["q50"], "o", color=style.BLUE, markersize=5, label="residuals, 95%")
    ends = table[["q025", "q975", "noise_low", "noise_high"]].to_numpy(float)
    reach = 1.1 * np.abs(np.nan_to_num(ends)).max(initial=0.1)
    label = "autocorrelation" if name == "state" else f"autocorrelation ({name})"
    ax.set(ylabel=style.literal(label), ylim=(-reach, reach))
    style.time_axis(ax, lag)
    style.legend_above(ax, columns=2)
    return ax


def backtest(
    result: Backtest,
    *,
    horizon: int | None = None,
    site: str | None = None,
    variable: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Past forecasts at one horizon against what happened, with the baselines' medians.

    The legend gives each forecaster's mean CRPS on the values drawn; lower is better.

    Args:
        result: From `ssm.backtest`.
        horizon: By default the shortest.
        site, variable: By default the first.
        ax: By default, a new pyplot figure's.
    """
    levels = [*filter(None, [result.fit.data.site]), "variable", "time"]
    scores, name = style.one_series(result.scores.set_index(levels), site, variable)
    ahead = int(style.choose("horizon", horizon, map(str, sorted(set(scores["horizon"])))))
    groups = dict(list(scores[scores["horizon"] == ahead].groupby("forecaster", sort=False)))
    labels = {who: f"{who}, CRPS {style.number(own['crps'].mean())}" for who, own in groups.items()}
    ax, own = style.axes(ax), groups.pop("model")
    width = float(np.clip(180 / len(own), 0.8, 7))
    ax.vlines(own.index, own["q025"], own["q975"], "#c2dcef", lw=width, label="model, 95%")
    ax.vlines(own.index, own["q25"], own["q75"], "#5f9fd0", lw=width)
    ax.plot(own.index, own["q50"], "_", color=style.BLUE, ms=width + 3, label=labels["model"])
    for dashes, (who, other) in zip(("--", ":"), groups.items(), strict=False):
        ax.plot(other.index, other["q50"], dashes, color=style.GREY, lw=1.2, label=labels[who])
    _outcomes(ax, own["observed"], own["observed"].between(own["q025"], own["q975"]))
    _finish(ax, own.index.rename(result.fit.data.time), f"{name}, forecast {ahead} ahead")
    return ax
