"""Plots each source's share of the forecast variance, as stacked bars."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ssm_jax.plot import style
from ssm_jax.uncertainty.partition import Partition

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# These differ in lightness, so that they can be told apart in greyscale.
_SOURCES = {
    "initial": style.BLUE,
    "parameter": style.SKY,
    "driver": style.ORANGE,
    "process": style.SAND,
    "observation": "#111111",
}
_SHADES = (*_SOURCES.values(), "#9ad4bf", style.PLUM, "#d9d9d9")
_HATCHES = ("////", "\\\\\\\\", "xxxx")
_LEAST_NAMED, _LEAST_SHOWN, _MOST_BARS = 0.03, 0.002, 40


def partition(
    partition: Partition | pd.DataFrame,
    *,
    site: str | None = None,
    variable: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Each term's share of the forecast variance, stacked at each time.

    Main effects are solid and interactions are hatched. Nothing is rescaled: a negative term hangs
    below zero, and the rest then reach as far above 100%. The three largest interactions are named
    if they reach 3%; the others are pooled, with the positive and the negative kept apart.

    Args:
        partition: From `ssm.partition`; or from `ssm.variance_shares`, which has no interactions.
        site, variable, ax: As for `plot.forecast`.
    """
    if isinstance(partition, Partition):
        shares, name = style.one_series(partition.shares, site, variable)
        sources = list(partition.sources)
    else:
        shares, name = style.one_series(partition, site, variable)
        shares, sources = shares.dropna() if shares.notna().any(axis=None) else shares, list(shares)
    ax, times = style.axes(ax), shares.index
    width = style.spacing(times) * (0.82 if len(times) <= _MOST_BARS else 1.0)
    above, below = np.zeros(len(times)), np.zeros(len(times))
    for label, terms, look in _layers(shares.fillna(0.0), sources):
        for edge, heights in ((above, terms.clip(lower=0)), (below, terms.clip(upper=0))):
            if (total := heights.sum(axis=1).to_numpy()).any():
                _draw(ax, times, width, edge.copy(), total, {"label": label, **look})
                edge += total
                label = f"_{label}"
    ax.axhline(0, color=style.INK, linewidth=0.9)
    ax.axhline(1, color=style.INK, linewidth=0.8, linestyle=":")
    ax.set_ylim(1.15 * below.min(), 1.02 * max(above.max(), 1))
    ax.yaxis.set_major_formatter(lambda share, _: f"{share:.0%}".replace("-", "\N{MINUS SIGN}"))
    about = ", ".join(filter(None, [name, "log scale" * getattr(partition, "of_logarithm", False)]))
    ax.set_ylabel(style.literal(f"share of variance{f' ({about})' if about else ''}"))
    style.time_axis(ax, times)
    handles, labels = ax.get_legend_handles_labels()
    if handles:
        style.legend(ax, handles[::-1], labels[::-1], loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def _layers(
    shares: pd.DataFrame, sources: list[str]
) -> Iterator[tuple[str, pd.DataFrame, dict[str, Any]]]:
    """The label, the terms and the look of each layer, from the bottom up."""
    standard = set(sources) <= set(_SOURCES)
    for number, source in enumerate(sources):
        colour = _SOURCES[source] if standard else _SHADES[number % len(_SHADES)]
        hatch = "oo" if number >= len(_SHADES) else None
        yield (
            style.literal(source, wrap=24),
            shares[[source]],
            {"facecolor": colour, "hatch": hatch},
        )
    sizes = shares.drop(columns=sources).abs().max().sort_values(ascending=False)
    named = sizes.index[sizes >= _LEAST_NAMED][: len(_HATCHES)]
    for term, hatch in zip(named, _HATCHES, strict=False):
        label = term.replace(":", " \N{MULTIPLICATION SIGN} ")
        yield style.literal(label, wrap=24), shares[[term]], {"facecolor": "white", "hatch": hatch}
    rest = shares[sizes.index.drop(named)]
    if rest.abs().sum(axis=1).max() > _LEAST_SHOWN:
        label = "other interactions" if len(named) else "interactions"
        yield label, rest, {"facecolor": "white", "hatch": "...."}


def _draw(
    ax: "Axes", times: pd.Index, width: Any, base: np.ndarray, heights: np.ndarray, look: dict
) -> None:
    look = {"edgecolor": "#4a525a", "linewidth": 0.4, **look}
    if len(times) <= _MOST_BARS:
        ax.bar(times, heights, width, base, **look)
    else:
        ax.fill_between(times, base, base + heights, step="mid", **look)
