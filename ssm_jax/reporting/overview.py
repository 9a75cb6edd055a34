"""Summarises many sites for the report: a row of a table, and a short section, for each."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from markupsafe import Markup

from ssm_jax.core.calendars.calendar import describe
from ssm_jax.plot.forecasts import fan_chart
from ssm_jax.plot.history import History
from ssm_jax.plot.style import chance, number, percent
from ssm_jax.reporting import advice, findings, trends
from ssm_jax.reporting.contents import Advice
from ssm_jax.reporting.rendering import picture, section, table

_MOST_PICTURES, _MOST_ROWS, _KEPT_DRAWS, _SURE = 100, 5000, 4000, 0.9


class Site(NamedTuple):
    """What the report keeps of one site. `facts` are its row of the overview table."""

    name: str
    series: History
    held_out: pd.Series | None
    facts: dict[str, Any]
    sentences: Sequence[str]
    doubts: Sequence[str] = ()
    details: Markup | None = None


def site_of(
    name: str, series: History, later: pd.DataFrame, found: Advice, within: str | None = None
) -> Site:
    """Summarise one site's forecast and the sources of its variance.

    `later` holds its held-out counts, and `within` names it in the advice for many sites.
    """
    held_out, last = series.comparable(later), series.future.iloc[-1].dropna()
    low, middle, high = np.quantile(last, [0.025, 0.5, 0.975]) if len(last) else [np.nan] * 3
    facts: dict[str, Any] = {"counts": len(series.data), "past trend": np.nan, "latest": np.nan}
    if series.past is not None and len(series.past):
        medians = series.past.median(axis=1)
        facts["latest"] = medians.iloc[-1]
        if len(medians) > 1 and (medians > 0).all():
            facts["past trend"] = np.expm1(np.polyfit(range(len(medians)), np.log(medians), 1)[0])
    shares = advice.shares_of(found, within)
    facts |= {"forecast for": series.future.index[-1], "median": middle, "2.5%": low, "97.5%": high}
    facts["chance of a fall"] = (
        np.nan if np.isnan(facts["latest"]) else np.mean(last < facts["latest"])
    )
    # A site that is sure to die out has no shares at the end.
    facts["main source"] = (
        shares.iloc[-1].idxmax() if facts["forecast for"] in shares.index else None
    )
    sentences = [*findings.of_series(series, later), *advice.sources(found, within)]
    sentences += () if within else advice.narrowing(found)

    def thinned(draws: Any) -> Any:
        return (
            draws
            if draws is None
            else draws.iloc[:, :: max(draws.shape[1] // _KEPT_DRAWS, 1)].copy()
        )

    series = series._replace(future=thinned(series.future), past=thinned(series.past))
    return Site(name, series, held_out, facts, sentences)


def worded(views: Sequence[Site]) -> pd.DataFrame:
    """The overview table, with a row for each site and its numbers written as text."""
    formats: dict[str, Any] = dict.fromkeys(["latest", "median", "2.5%", "97.5%"], number)
    formats |= {"past trend": "{:+.1%}".format, "chance of a fall": chance}
    rows = [
        {k: "" if pd.isna(v) else formats.get(k, describe)(v) for k, v in each.facts.items()}
        | {"warnings": str(len(each.doubts) or "")}
        for each in views
    ]
    return pd.DataFrame(rows, pd.Index([each.name for each in views], name="site"))


def summed_up(views: Sequence[Site]) -> list[str]:
    """The sentences that cover all the sites."""
    facts, count = pd.DataFrame([each.facts for each in views]), len(views)
    sentences, falls = [], facts["chance of a fall"].dropna()
    if len(falls):
        down, up = (falls >= _SURE).sum(), (falls <= 1 - _SURE).sum()
        found = f"a fall at {down or 'none'} of the {count} sites, and of a rise at {up or 'none'}"
        sentences.append(
            f"By the end of the forecast there is a chance of at least {percent(_SURE)} of {found}."
            if down or up
            else "By the end of the forecast, each site could be either higher or lower than now."
        )
    if len(rates := facts["past trend"].dropna()) > 1:
        average = np.expm1(np.log1p(rates).mean())
        sentences.append(
            f"Over the fitted rows the average site changed by {average:+.1%} "
            f"a step, from {rates.min():+.1%} at {views[rates.idxmin()].name} to "
            f"{rates.max():+.1%} at {views[rates.idxmax()].name}."
        )
    if len(tally := facts["main source"].value_counts()):
        where = "every site" if tally.iloc[0] == count else f"{tally.iloc[0]} of the {count} sites"
        sentences.append(
            f"At {where}, the largest cause of uncertainty at the end "
            f"is {advice.SOURCES[tally.index[0]]}."
        )
    return sentences


def sections(views: Sequence[Site]) -> dict[str, Markup]:
    """The section with the table of all the sites, and the section that shows each one."""
    shown = [(s, picture(fan_chart, s.series, s.held_out)) for s in views[:_MOST_PICTURES]]
    pasts = {s.name: s.series.past for s in views if s.series.past is not None}
    trend = trends.common(pasts)
    drawn = None if trend is None else picture(trends.draw, trend, pasts)
    return {
        "Overview": section("overview", summary=table(worded(views), most=_MOST_ROWS), trend=drawn),
        "Sites": section("sites", shown=shown, count=len(views)),
    }
