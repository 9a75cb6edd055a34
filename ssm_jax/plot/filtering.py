"""Plots a particle filter's effective sample size over time."""

from typing import TYPE_CHECKING

import numpy as np

from ssm_jax.core.data import Data
from ssm_jax.core.labels import Axes as Labels
from ssm_jax.errors import DataError
from ssm_jax.filters.particle_filter import FilterResult
from ssm_jax.plot import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def ess(
    result: FilterResult,
    data: Data | None = None,
    *,
    site: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The effective sample size at each row, on a log scale. A dip marks a surprising value.

    Args:
        result: From `ssm.particle_filter`.
        data: The table that was filtered, for its times and sites. Without it, rows are numbered.
        site: By default, the first.
        ax: By default, a new pyplot figure's.
    """
    sizes = np.asarray(result.ess)
    if data is None:
        data = Data.from_arrays({}, np.arange(1, sizes.shape[-1] + 1))
    if data.t.shape != sizes.shape:
        data = data.without_absent_rows()
    if data.t.shape != sizes.shape:
        raise DataError(f"Pass the data that were filtered, which have shape {sizes.shape}.")
    table, name = style.one_series(Labels.of(data).table({"ess": sizes})["ess"], site, None)
    ax, particles = style.axes(ax), result.state.weights.shape[-1]
    ax.plot(table.index, table.where(table > 0), color=style.BLUE, linewidth=1)
    ax.axhline(particles, color=style.GREY, linestyle=":", label=f"{particles:,} particles")
    if len(lost := table.index[~(table > 0)]):
        ax.plot(
            lost, np.ones(len(lost)), "x", color=style.ORANGE, label="every particle impossible"
        )
    ax.set(yscale="log", ylim=(0.8, 1.5 * particles))
    ax.set_ylabel(style.literal(f"effective sample size{f' ({name})' if name else ''}"))
    style.plain_numbers(ax.yaxis)
    style.time_axis(ax, table.index)
    style.legend(ax, loc="lower right")
    return ax
