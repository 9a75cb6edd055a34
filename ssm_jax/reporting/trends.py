"""The trend that many sites have in common, as a chained geometric mean, and its picture."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ssm_jax.plot import style

_MOST_LINES, _MOST_DRAWS = 100, 500


def common(pasts: Mapping[str, pd.DataFrame]) -> pd.DataFrame | None:
    """Draws of an index that starts at 1, from each site's draws of its abundance by time.

    A step's change is the geometric mean over the sites that span it, as in the Living Planet Index
    (Collen et al. 2009). It needs two sites whose values are all positive.
    """
    positive = _positive(pasts)
    if len(positive) < 2 or len({past.index.dtype for past in positive}) > 1:
        return None
    count = min(_MOST_DRAWS, *(past.shape[1] for past in positive))
    changes = []
    for past in positive:
        some = past.to_numpy()[:, np.arange(count) * past.shape[1] // count]
        changes.append(pd.DataFrame(np.log(some), past.index).diff())
    return np.exp(pd.concat(changes).groupby(level=0).mean().fillna(0.0).cumsum())


def _positive(pasts: Mapping[str, pd.DataFrame]) -> list[pd.DataFrame]:
    return [past for past in pasts.values() if len(past) > 1 and (past.to_numpy() > 0).all()]


def draw(trend: pd.DataFrame, pasts: Mapping[str, pd.DataFrame], ax: Any) -> None:
    """Each site's median begins on the common trend."""
    from matplotlib import ticker

    ax, (low, middle, high) = style.axes(ax), trend.quantile([0.025, 0.5, 0.975], axis=1).to_numpy()
    level = pd.Series(middle, trend.index)
    for number, past in enumerate(_positive(pasts)[:_MOST_LINES]):
        own = past.median(axis=1)
        own *= level[own.index[0]] / own.iloc[0]
        ax.plot(
            own, color=style.GREY, alpha=0.35, linewidth=0.7, label=None if number else "a site"
        )
    ax.fill_between(trend.index, low, high, color=style.SKY, alpha=0.7, linewidth=0, zorder=3)
    ax.plot(level, color=style.BLUE, linewidth=2, label="common trend", zorder=4)
    ax.set(yscale="log", ylabel="relative to the start")
    ax.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_minor_formatter("")
    style.time_axis(ax, trend.index)
    style.legend(ax)
