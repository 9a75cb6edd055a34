"""The colours, figures, labels, number formats and time axis that all the plots share."""

import math
import re
import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ssm_jax.core.calendars import weeks, zones
from ssm_jax.core.calendars.calendar import describe
from ssm_jax.core.labels import TOTAL
from ssm_jax.errors import suggest

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

INK, GREY, RULE = "#1d2329", "#6b747c", "#e4e7ea"
BLUE, SKY, ORANGE, SAND = "#17497a", "#7db8e0", "#d1620f", "#f6e3a1"
GREEN, PLUM = "#1b8a6b", "#b06c9b"
# Lines differ in dashes and marks too, so that colour is never the only cue.
_COLOURS = (BLUE, ORANGE, GREEN, PLUM, GREY)
_DASHES = ("-", "--", "-.", ":", (0, (6, 1, 1, 1, 1, 1)), (0, (8, 3)))
MARKERS = "osD^vPX"


def line(number: int) -> dict[str, Any]:
    """The look of the line with this number."""
    return {"color": _COLOURS[number % len(_COLOURS)], "linestyle": _DASHES[number % len(_DASHES)]}


def literal(text: object, wrap: int | None = None) -> str:
    """A user's text, escaped so that Matplotlib neither reads it as maths nor hides it."""
    plain = re.sub(r"[\x00-\x1f\ufffe\uffff]", " ", str(text))
    plain = (textwrap.fill(plain, wrap, max_lines=3) if wrap else plain).replace("$", r"\$")
    return f" {plain}" if plain.startswith("_") else plain


def number(value: float) -> str:
    """Three significant figures, without an exponent where that is readable."""
    if not math.isfinite(value) or (value and not 1e-4 <= abs(value) < 1e12):
        return f"{value:.3g}"
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.{max(2 - math.floor(math.log10(abs(rounded))), 0) if value else 0}f}"


def percent(share: float) -> str:
    """A whole percentage."""
    return f"{round(100 * share)}%".replace("-", "\N{MINUS SIGN}")


def chance(probability: float) -> str:
    """A simulated probability as a percentage, never 0% or 100%: draws cannot show certainty."""
    return "<1%" if probability < 0.005 else ">99%" if probability > 0.995 else percent(probability)


def figure(width: float, height: float) -> "Figure":
    """A figure that pyplot knows nothing of, so that it needs no display and no closing."""
    from matplotlib.figure import Figure

    class Picture(Figure):
        def _repr_png_(self) -> bytes:
            # A notebook learns to show figures only once pyplot has made one.
            from io import BytesIO

            self.savefig(png := BytesIO(), format="png")
            return png.getvalue()

    return Picture(figsize=(width, height), layout="constrained")


def save(figure: "Figure", file: Any, **options: Any) -> None:
    """`savefig` for a finished figure. It would otherwise be drawn twice, once for the layout."""
    if layout := figure.get_layout_engine():
        layout.execute(figure)
        figure.set_layout_engine(None)
    figure.savefig(file, **options)


def axes(ax: "Axes | None") -> "Axes":
    """The user's axes or new ones from pyplot, with a light frame and grid."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(7, 3.8), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[["left", "bottom"]].set_color(GREY)
    ax.tick_params(color=GREY, labelcolor=INK)
    ax.grid(axis="y", color=RULE, linewidth=0.8)
    ax.set_axisbelow(True)
    return ax


def legend(ax: "Axes", *entries: Any, **options: Any) -> None:
    """A legend with no frame."""
    ax.legend(*entries, **{"frameon": False, "fontsize": "small"} | options)


def legend_above(ax: "Axes", columns: int) -> None:
    """A legend inside the top of the axes, in room made for it."""
    rows = math.ceil(len(ax.get_legend_handles_labels()[1]) / columns)
    low, high = ax.get_ylim()
    floor = max(low, 0) if ax.dataLim.y0 >= 0 else low
    share = min((0.05 + 0.19 * rows) * ax.figure.dpi / ax.bbox.height, 0.4)
    if ax.get_yscale() == "log":
        ax.set_ylim(floor, floor * (high / floor) ** (1 / (1 - share)))
    else:
        ax.set_ylim(floor, floor + (high - floor) / (1 - share))
    backing = {"frameon": True, "edgecolor": "none", "framealpha": 0.85, "borderaxespad": 0.1}
    legend(ax, loc="upper left", ncols=columns, columnspacing=0.9, handlelength=1.4, **backing)


def title(ax: "Axes", text: str) -> None:
    """A heading at the left."""
    ax.set_title(
        literal(text, wrap=48), loc="left", fontsize="medium", fontweight="bold", color=INK
    )


def time_axis(ax: "Axes", times: pd.Index) -> None:
    """Label the horizontal axis, with no tick between two whole years."""
    from matplotlib import dates, ticker

    ax.set_xlabel(literal(times.name or "time"))
    if isinstance(times, pd.DatetimeIndex):
        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator(times.tz, 3, 7))
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, times.tz))
        if weeks.label(times[0]):
            ax.xaxis.set_major_locator(_on_weeks(dates.date2num(times[0])))
            ax.xaxis.set_major_formatter(lambda x, _: describe(pd.Timestamp(dates.num2date(x))))
        return
    whole = times.dtype.kind in "iu"
    ax.xaxis.set_major_locator(
        ticker.MaxNLocator("auto", steps=[1, 2, 5, 10], integer=whole, min_n_ticks=1)
    )
    ax.xaxis.set_major_formatter("{x:.10g}")


def _on_weeks(day: float) -> Any:
    """Ticks whole weeks from `day`, so that each lies under the point that it names."""
    from matplotlib import ticker

    class Weekly(ticker.MaxNLocator):
        def tick_values(self, vmin: float, vmax: float) -> Any:
            return day + 7 * np.asarray(super().tick_values((vmin - day) / 7, (vmax - day) / 7))

    return Weekly(5, integer=True, min_n_ticks=1)


def plain_numbers(axis: Any) -> None:
    """Ticks such as 12,000, with no offset or power in the corner."""
    axis.set_major_formatter("{x:,.10g}")


def spacing(times: pd.Index) -> Any:
    """The least gap between times, in their own units."""
    if len(times) > 1:
        return np.diff(zones.as_array(times)).min()
    return np.timedelta64(24, "h") if isinstance(times, pd.DatetimeIndex) else 1.0


def choose(kind: str, wanted: object, choices: Any) -> Any:
    """The site or variable to draw: the one asked for, or else the total, or else the first."""
    choices = [] if choices is None else list(choices)
    if wanted is None:
        return TOTAL if kind == "site" and TOTAL in choices else next(iter(choices), None)
    if str(wanted) not in choices:
        raise ValueError(f"There is no {kind} {wanted!r}. {suggest(wanted, choices)}")
    return str(wanted)


def one_series(table: Any, site: object, variable: object) -> tuple[Any, str]:
    """The rows of a table by time that belong to one site and variable, and their name."""
    outer = table.index.names[:-1]
    levels = {"variable" if name == "variable" else "site": name for name in outer}
    names = []
    for kind, wanted in {"site": site, "variable": variable}.items():
        choices = list(table.index.unique(levels[kind])) if kind in levels else []
        if (chosen := choose(kind, wanted, choices)) is not None:
            table = table.xs(chosen, level=levels[kind])
            names.append(chosen)
    return table, ", ".join(names)
