"""Plots that compare management actions against a goal: scenarios, sweeps and searches."""

from typing import TYPE_CHECKING

import numpy as np
import scipy

from ssm_jax.core.calendars.calendar import describe
from ssm_jax.decisions.goals import Goal, window
from ssm_jax.decisions.scenarios import Scenarios
from ssm_jax.decisions.search import Search
from ssm_jax.decisions.sweep import Sweep
from ssm_jax.forecasting.forecast import Forecast
from ssm_jax.forecasting.ranges import limits
from ssm_jax.plot import style
from ssm_jax.plot.history import history

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BINS = 200


def scenarios(
    result: Scenarios,
    goal: Goal | str | None = None,
    *,
    site: str | None = None,
    variable: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Each action's forecast density, dark where it meets the goal, with that probability.

    A goal over many times with one limit is decided by a path's highest or lowest value, so that is
    what is drawn. With two limits it is the last time, and the dark area is then not the
    probability. Each density is scaled to its own peak.

    Args:
        result: From `ssm.scenarios`.
        goal: A goal or its label; by default the first. With none, the end of the horizon is drawn.
        site, variable: For a result with no goal, as for `plot.forecast`. A goal names its own.
        ax: By default, a new pyplot figure's.
    """
    if not isinstance(goal, Goal):
        goal = result.goals.get(style.choose("goal", goal, result.goals))
    if goal and (site is not None or variable is not None):
        raise ValueError("A goal names its own site and variable: pass them to ssm.Goal.")
    found = [_deciding_values(each, goal, site, variable) for each in result.forecasts.values()]
    samples = [values[np.isfinite(values)] for values, _ in found]
    low, high = limits(goal.below, goal.above) if goal else (np.inf, np.inf)
    goal_limits = [limit for limit in (low, high) if np.isfinite(limit)]
    ax, (edges, whole) = style.axes(ax), _edges(samples, goal_limits)
    centres = (edges[1:] + edges[:-1]) / 2
    # Each bin is cut at the goal's limits, so that the dark part ends exactly there.
    cuts = np.union1d(edges, goal_limits)
    middles = (cuts[1:] + cuts[:-1]) / 2
    for row, values in enumerate(samples):
        density = _density(values, edges, smooth=not whole)
        heights = 0.85 * density[np.abs(middles[:, None] - centres).argmin(axis=1)]
        met = np.where((middles > low) & (middles < high), heights, 0)
        ax.stairs(heights - row, cuts, baseline=-row, fill=True, color="#b9c0c7")
        ax.stairs(met - row, cuts, baseline=-row, fill=True, color=style.BLUE)
        ax.axhline(-row, color=style.GREY, linewidth=0.6)
    for limit in goal_limits:
        ax.axvline(limit, color=style.ORANGE, linestyle="--", linewidth=1.4)
    rows = 0.3 - np.arange(len(samples))
    ax.set_yticks(rows, [style.literal(name, wrap=18) for name in result.forecasts])
    ax.set(xlabel=style.literal(found[0][1]), ylim=(0.95 - len(samples), 1))
    ax.grid(False, axis="y")
    ax.spines["left"].set_visible(False)
    ax.tick_params(axis="y", length=0)
    ax.locator_params(axis="x", nbins=5)
    style.plain_numbers(ax.xaxis)
    if goal:
        style.title(ax, f"Goal: {goal}")
        for y, chance in zip(rows, _probabilities(result, goal), strict=True):
            text = style.chance(chance)
            ax.text(1.02, y, text, transform=ax.get_yaxis_transform(), va="center", weight="bold")
    return ax


def _probabilities(result: Scenarios, goal: Goal) -> list[float]:
    """Under each action: from every draw for one of the result's goals, else from those kept."""
    for label in (label for label, own in result.goals.items() if own == goal):
        return result.probabilities[label].tolist()
    return [goal.met(forecast).mean() for forecast in result.forecasts.values()]


def _deciding_values(
    forecast: Forecast, goal: Goal | None, site: str | None, variable: str | None
) -> tuple[np.ndarray, str]:
    """The number in each draw that decides whether the goal is met, and a label for it."""
    found = history(forecast, None, *((goal.site, goal.variable) if goal else (site, variable)))
    paths = found.future[window(goal, forecast.axes)] if goal else found.future[-1:]
    first, last = map(describe, paths.index[[0, -1]])
    if goal is None or len(paths) == 1 or (goal.below is not None and goal.above is not None):
        return paths.to_numpy(float)[-1], f"{found.name} at {last}"
    if (goal.when == "throughout") == (goal.above is None):
        return paths.to_numpy(float).max(axis=0), f"highest {found.name}, {first} to {last}"
    return paths.to_numpy(float).min(axis=0), f"lowest {found.name}, {first} to {last}"


def _edges(samples: list[np.ndarray], goal_limits: list[float]) -> tuple[np.ndarray, bool]:
    """Bins that hold the bulk of every sample, and whether each is one whole number."""
    ends = [np.quantile(each, [0.002, 0.99]) for each in samples if len(each)]
    span = np.concatenate([*ends, goal_limits]) if ends else np.array([*goal_limits, 0.0])
    low, high = span.min(), span.max()
    if high - low < _BINS / 2 and all((each % 1 == 0).all() for each in samples):
        return np.arange(np.floor(low) - 0.5, np.ceil(high) + 1), True
    margin = 0.02 * ((high - low) or abs(high) or 1.0)
    return np.linspace(low - margin, high + margin, _BINS + 1), False


def _density(values: np.ndarray, edges: np.ndarray, smooth: bool) -> np.ndarray:
    counts = np.histogram(values, edges)[0].astype(float)
    if smooth and len(filled := np.flatnonzero(counts)):
        # Smoothing only between the extremes puts no mass on values that cannot occur.
        own, spread = slice(filled[0], filled[-1] + 1), np.ptp(np.quantile(values, [0.25, 0.75]))
        width = 0.7 * spread * len(values) ** -0.2 / (edges[1] - edges[0])
        counts[own] = scipy.ndimage.gaussian_filter1d(counts[own], np.clip(width, 0.01, _BINS))
    return counts / (counts.max() or 1.0)


def sweep(result: Sweep, *, ax: "Axes | None" = None) -> "Axes":
    """The goal's probability at each level of a sweep, with two Monte Carlo errors either way."""
    ax, table = style.axes(ax), result.table
    numeric = table.index.dtype.kind in "iuf"
    x = table.index.to_numpy() if numeric else np.arange(len(table))
    ax.errorbar(x, table["probability"], 2 * table["mcse"], fmt="o-", ms=4, color=style.BLUE)
    wanted = f"wanted: {100 * result.required:.6g}%"
    ax.axhline(result.required, color=style.ORANGE, linestyle="--", label=wanted)
    if result.least is not None:
        place, label = table.index.tolist().index(result.least), f"least: {result.least}"
        options: dict = {"markerfacecolor": "none", "markersize": 11, "color": style.INK}
        ax.plot(
            x[place], table["probability"].iloc[place], "o", label=style.literal(label), **options
        )
    if numeric:
        style.plain_numbers(ax.xaxis)
    else:
        ax.set_xticks(x, [style.literal(level, wrap=12) for level in table.index])
    ax.set(xlabel=style.literal(table.index.name), ylabel="probability", ylim=(-0.03, 1.05))
    ax.yaxis.set_major_formatter("{x:.0%}")
    style.title(ax, f"Goal: {result.goal}")
    style.legend(ax)
    return ax


def trade_off(result: Search, *, ax: "Axes | None" = None) -> "Axes":
    """Expected utility against the risk of missing the goal, for the candidates of a search.

    The line is the frontier, on fresh draws. The winner has two Monte Carlo errors either way.
    """
    if result.goal is None:
        raise ValueError(
            "This search had no goal, and so no risk. Give it one, with probability=0."
        )
    ax, tried, best, score = style.axes(ax), result.candidates, result.frontier, result.score
    dots: dict = {"color": "#b9c0c7", "markersize": 3, "markeredgewidth": 0}
    ax.plot(1 - tried["probability"], tried["utility"], "o", label="tried", **dots)
    ax.plot(1 - best["probability"], best["utility"], color=style.BLUE, label="frontier")
    if result.required:
        limit = f"limit: {100 * (1 - result.required):.6g}%"
        ax.axvline(1 - result.required, color=style.ORANGE, linestyle="--", label=limit)
    numbers = ", ".join(f"{name} {style.number(value)}" for name, value in result.best.items())
    ax.errorbar(
        1 - score["probability"],
        score["utility"],
        2 * score["utility_mcse"],
        2 * score["probability_mcse"],
        fmt="o",
        color=style.INK,
        label=style.literal(f"best: {numbers}", wrap=40),
    )
    # Far below the frontier lie only poor candidates, which would flatten it.
    depth = 0.5 * np.ptp(best["utility"]) + 4 * score["utility_mcse"]
    if depth > 0 and tried["utility"].min() < (bottom := best["utility"].min() - depth):
        ax.set_ylim(bottom, best["utility"].max() + 0.2 * depth + 2 * score["utility_mcse"])
    ax.set(xlabel="risk of missing the goal", ylabel="expected utility")
    ax.xaxis.set_major_formatter(lambda risk, _: f"{100 * risk:.6g}%")
    style.plain_numbers(ax.yaxis)
    style.title(ax, f"Goal: {result.goal}")
    style.legend(ax)
    return ax
