"""The report's stock assessment for a `SurplusProduction` fit: reference points and status."""

from typing import Any, NamedTuple

import pandas as pd

from ssm_jax.core.calendars.calendar import describe
from ssm_jax.fitting.result import Fit
from ssm_jax.models.populations.production import SurplusProduction
from ssm_jax.plot import style
from ssm_jax.plot.style import chance, number


class Stock(NamedTuple):
    """The summaries of the reference points and of the status by time, and what they say."""

    points: pd.DataFrame
    status: pd.DataFrame
    sentences: list[str]

    def draw(self, ax: Any) -> None:
        """The medians of both ratios over time, with their 95% intervals."""
        ax = style.axes(ax)
        for name, line in {"B_over_BMSY": "-", "F_over_FMSY": "--"}.items():
            rows = self.status.loc[name]
            (drawn,) = ax.plot(rows.index, rows["q50"], line, label=name.replace("_over_", " / "))
            ax.fill_between(
                rows.index, rows["q025"], rows["q975"], color=drawn.get_color(), alpha=0.2, lw=0
            )
        ax.axhline(1, color=style.GREY, linewidth=0.8)
        style.time_axis(ax, rows.index)
        ax.legend(frameon=False)


def _points(model: Any) -> dict[str, Any]:
    return model.process.reference_points()


def stock_of(fit: Fit) -> Stock | None:
    """The stock's status; `None` for another model, pooled sites, or a fit that has no paths."""
    process = fit.problem().model.process
    if not isinstance(process, SurplusProduction) or fit.data.sites or fit.paths is None:
        return None
    points, status = fit.derive(_points).summary(), fit.state_summary(process.status)
    now, last = process.status(fit.final_state), fit.data.times[-1]

    def worded(row: Any) -> str:
        return f"{number(row['q50'])} (95% range {number(row['q025'])} to {number(row['q975'])})"

    biomass, fishing = (worded(status.loc[name].iloc[-1]) for name in now)
    sentences = [
        f"The maximum sustainable yield (MSY) is {worded(points.loc['MSY'])}, in the units of "
        f"{process.catch}. The last catch was {number(fit.data[process.catch][-1])}.",
        f"At {fit.data.time} {describe(last)}, biomass over B_MSY is {biomass}, so the chance that "
        f"the stock is below B_MSY is {chance(float((now['B_over_BMSY'] < 1).mean()))}. The rate "
        f"of fishing over F_MSY is {fishing}, so the chance of overfishing is "
        f"{chance(float((now['F_over_FMSY'] > 1).mean()))}.",
    ]
    return Stock(points, status, sentences)
