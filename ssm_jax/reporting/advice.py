"""Words where a forecast's uncertainty comes from, and what would narrow it."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from ssm_jax.checks.model_average import CHOICE
from ssm_jax.core.calendars.calendar import describe
from ssm_jax.core.labels import TOTAL
from ssm_jax.plot import style
from ssm_jax.plot.style import percent
from ssm_jax.reporting.contents import Advice
from ssm_jax.reporting.phrases import capitalised, named, when

SOURCES = {
    "initial": "doubt about the present state",
    "parameter": "doubt about the model's parameters",
    "driver": "the unknown future of the drivers",
    "process": "chance variation that the model does not explain",
    "observation": "the noise of single observations",
}
# An interval must narrow by this much for that to be called a help.
_WORTHWHILE = 0.1
_LEAST_TOLD, _LARGE_SHARE = 0.01, 0.25
# All the parameters are advised in place of one only if they do this much better.
_CLEAR_LEAD = 0.05


def shares_of(advice: Advice, site: str | None = None) -> pd.DataFrame:
    """One series' shares by time, without the drivers if their future is known."""
    shares = style.one_series(advice.shares, site, None)[0].dropna()
    return shares if shares["driver"].any() else shares.drop(columns="driver")


def heading(advice: Advice) -> str:
    """For a table of the shares."""
    subject = f" of {_subject(advice)}" * bool(advice.subject)
    return f"Shares of forecast variance{subject}{',' * bool(_scale(advice))}{_scale(advice)}"


def sources(advice: Advice, site: str | None = None) -> Iterator[str]:
    """The largest cause of uncertainty at the end, and at the start if that is another."""
    if (shares := shares_of(advice, site)).empty:
        return
    first, last = shares.iloc[0], shares.iloc[-1]
    subject = f" in {_subject(advice)}" if advice.subject and not site else ""
    text = (
        f"The largest cause of uncertainty{subject} {when(last.name)} is {SOURCES[last.idxmax()]} "
        f"({percent(last.max())} of the variance{_scale(advice)})."
    )
    if (early := first.idxmax()) != last.idxmax():
        text += (
            f" {capitalised(when(first.name))} it is {SOURCES[early]} ({percent(first[early])})."
        )
    yield text


def narrowing(advice: Advice) -> Iterator[str]:
    """What each thing that could be learned now would do, and then what later counts will."""
    best = {kind: rows.iloc[0] for kind, rows in advice.gains.groupby("kind", sort=False)}
    interval = interval_of(advice)
    later = best.pop("later counts", None)
    clauses: list[str] = []
    if "perfect count" in best and best["perfect count"]["narrowing"] < _LEAST_TOLD:
        best.pop("another count", None)
    for kinds in (("perfect count", "another count"), ("parameter", "parameters"), ("driver",)):
        if rows := [best[kind] for kind in kinds if kind in best]:
            text = f"{capitalised(label(advice, rows[0]))} would narrow "
            text += f"{'it' if clauses else interval} by {_by(rows[0])}"
            clauses.append(
                ", and ".join([text, *(f"{label(advice, r)} by {_by(r)}" for r in rows[1:])])
            )
    if clauses and _is_mostly_unseen(advice, best.get("perfect count")):
        clauses.append(
            "Most of the doubt about the present state is in parts that a count now cannot show"
        )
    if clauses:
        yield (
            f"{_verdict(advice, best)}. {'. '.join(clauses)}. These figures are for the width of "
            f"the 95% interval{_scale(advice)}, on average over what might be found."
        )
    if later is not None:
        yield (
            f"{capitalised(label(advice, later))}, once in, would narrow {interval} by "
            f"{_by(later)}{_scale(advice)}, on average."
        )


def interval_of(advice: Advice) -> str:
    """The interval that the advice is about."""
    subject = f" of {_subject(advice)}" * bool(advice.subject)
    return f"the interval{subject} for {named(advice.time)}"


def label(advice: Advice, gain: Any) -> str:
    """A row of the gains, as something to do or to know."""
    name = gain["name"]
    of = f" of {name}" if name else ""
    where = " at every site" * ("site" in _levels(advice))
    match gain["kind"]:
        case "perfect count":
            return f"a perfect count{of}{where} now"
        case "another count":
            return "one more count of the usual precision"
        case "later counts":
            first, last = advice.later[0], advice.later[-1]
            if first == last:
                return f"the usual count{of} for {named(first)}"
            return f"the usual counts{of} for {named(first)} to {describe(last)}"
        case "driver":
            return f"a perfect forecast{of}"
        case "parameters":
            return "knowing every parameter"
    if advice.is_average and name == CHOICE:
        return "knowing which process is right"
    return f"knowing the parameter {name}"


def _levels(advice: Advice) -> list[str]:
    return ["variable" if n == "variable" else "site" for n in advice.shares.index.names[:-1]]


def _is_mostly_unseen(advice: Advice, count: Any) -> bool:
    """Whether the state matters, but a perfect count is worth under half as much as all of it."""
    is_large = count is not None and advice.by_state >= _LARGE_SHARE
    return is_large and count["removable_variance"] < advice.by_state / 2


def _verdict(advice: Advice, best: dict[str, Any]) -> str:
    def worth(gain: Any) -> float:
        return gain["narrowing"] - _CLEAR_LEAD * (gain["kind"] == "parameters")

    helpful = [gain for gain in best.values() if gain["narrowing"] >= _WORTHWHILE]
    if not helpful:
        return "No one thing that could be learned now would narrow the forecast much"
    if (gain := max(helpful, key=worth))["kind"] == "parameters":
        return "What would help most is to learn the parameters, from more data or other studies"
    return f"What would help most is {label(advice, gain)}"


def _by(gain: Any) -> str:
    return "under 1%" if gain["narrowing"] < _LEAST_TOLD else percent(gain["narrowing"])


def _scale(advice: Advice) -> str:
    return " on the log scale" * advice.shares.of_logarithm


def _subject(advice: Advice) -> str:
    return "the total" if advice.subject == TOTAL else advice.subject
