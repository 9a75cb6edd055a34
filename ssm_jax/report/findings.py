"""The results in plain sentences."""

import dataclasses
from collections.abc import Iterator

import numpy as np
import pandas as pd

from ssm_jax.checks.backtesting import Backtest
from ssm_jax.core.timeline import describe
from ssm_jax.decisions.goals import Goal
from ssm_jax.decisions.scenarios import Scenarios
from ssm_jax.decisions.sweep import Sweep
from ssm_jax.plot import style
from ssm_jax.plot.history import History
from ssm_jax.plot.style import chance, number, percent
from ssm_jax.report.contents import Checks, Results
from ssm_jax.uncertainty.partition import Partition

SOURCES = {
    "initial": "not knowing the present state exactly",
    "parameter": "not knowing the model's parameters exactly",
    "driver": "not knowing the future of the drivers",
    "process": "chance variation that the model does not explain",
}
_REMEDIES = {
    "initial": "More precise counts would reduce that.",
    "parameter": "A longer series, or outside knowledge of the rates, would reduce that.",
    "driver": "Better forecasts of the drivers would reduce that.",
    "process": "More of the same data would not reduce that; a model that explains more might.",
}


def findings(results: Results, series: list[History]) -> Iterator[str]:
    """Everything that a reader who stops here should know. `series` are those forecast."""
    for each in series:
        yield from _outlook(each)
        if (held_out := each.comparable(results.held_out)) is not None:
            yield from _held_out(each, held_out)
    yield from _sources(results.partition)
    yield from decisions(results.scenarios, results.sweep)
    yield from trust(results.checks, results.backtest)


def _outlook(series: History) -> Iterator[str]:
    end, last = describe(series.future.index[-1]), series.future.iloc[-1].dropna()
    if not len(last):
        yield f"There is no forecast of {series.name} at {end}: every simulation overflowed."
        return
    low, middle, high = map(number, np.quantile(last, [0.025, 0.5, 0.975]))
    text = (
        f"At {series.future.index.name} {end}, the middle forecast of {series.name} is {middle}, "
        f"with a 95% chance of lying between {low} and {high}."
    )
    if series.past is not None and len(series.past):
        now = series.past.iloc[-1]
        text += f" The estimate for {describe(now.name)} is {number(now.median())}."
    yield text


def _held_out(series: History, held_out: pd.Series) -> Iterator[str]:
    seen = held_out[held_out.index.isin(series.future.index)].dropna()
    if len(seen):
        low, high = series.future.loc[seen.index].quantile([0.025, 0.975], axis=1).to_numpy()
        yield (
            f"The forecast's 95% range holds {seen.between(low, high).sum()} of the {len(seen)} "
            "later counts, which the fit did not see. That range leaves out the error of counting."
        )


def _sources(partition: Partition) -> Iterator[str]:
    shares, name = style.one_series(partition.shares[list(partition.sources)], None, None)
    if (shares := shares.dropna()).empty:
        return
    first, last = shares.iloc[0], shares.iloc[-1]
    if (interactions := 1 - last.sum()) > last.max():
        cause = f"the sources acting together ({percent(interactions)} of the variance), so that "
        cause += "reducing one of them would also shrink the effect of the others."
    else:
        source = last.idxmax()
        cause = f"{SOURCES[source]} ({percent(last[source])} of the variance). {_REMEDIES[source]}"
    text = f"The largest cause of uncertainty{f' in {name}' if name else ''} at "
    text += f"{describe(last.name)} is {cause}"
    if (early := first.idxmax()) != last.idxmax() and first.max() > 1 - first.sum():
        text += f" At {describe(first.name)} it is {SOURCES[early]} ({percent(first[early])})."
    yield text


def decisions(scenarios: Scenarios | None, sweep: Sweep | None) -> Iterator[str]:
    """What the actions would achieve."""
    if scenarios is not None:
        for goal, chances in scenarios.probabilities.items():
            each = [f"{chance(p)} with {_action(scenarios, name)}" for name, p in chances.items()]
            yield f"The chance of {_being(scenarios.goals[str(goal)])} is {', '.join(each)}."
        for name in () if scenarios.goals else list(scenarios.forecasts)[1:]:
            effects, what = style.one_series(scenarios.effects.loc[name], None, None)
            last = effects.iloc[-1]
            yield (
                f"Against no action, {_action(scenarios, name)} changes {what or 'the forecast'} "
                f"at {describe(last.name)} by {number(last['difference'])} on average (95% range "
                f"{number(last['q025'])} to {number(last['q975'])})."
            )
    if sweep is not None:
        aim = f"a chance of {100 * sweep.required:.6g}% of {_being(sweep.goal)}"
        chances, name = sweep.table["probability"], sweep.table.index.name
        if sweep.least is None:
            best = f"{chance(chances.max())}, at {chances.idxmax():,.10g}"
            text = f"No {name} that was tried gives {aim}; the best chance is {best}."
        else:
            text = f"The first {name} tried that gives {aim} is {sweep.least:,.10g}."
        close = ", ".join(f"{level:,.10g}" for level in sweep.too_close)
        yield text + (f" Too close to call: {close}." if close else "")


def _being(goal: Goal) -> str:
    words = str(dataclasses.replace(goal, variable=None))
    return f"{goal.variable} being {words}" if goal.variable else f"being {words}"


def _action(scenarios: Scenarios, name: str) -> str:
    return name if name == scenarios.baseline else f"“{name}”"


def trust(checks: Checks, backtest: Backtest | None) -> Iterator[str]:
    """How the model fared against the data."""
    if checks.findings:
        yield f"The model misses something in the data. {' '.join(checks.findings)}"
    elif checks.predictive or checks.residuals:
        yield "The checks that were run found no conflict between the model and the data."
    else:
        yield "This model could not be checked against the data."
    if backtest is None:
        return
    summary = backtest.summary()
    several = "variable" in summary.index.names
    for name, table in summary.groupby("variable") if several else [("", summary)]:
        table = table.droplevel("variable") if several else table
        ahead = table.index.unique("horizon")
        for steps in dict.fromkeys([ahead.min(), ahead.max()]):
            yield _skill(table.loc[steps], steps, f" of {name}" if name else "")


def _skill(table: pd.DataFrame, steps: int, subject: str) -> str:
    rivals = {"persistence": "assuming no change", "climatology": "drawing from past values"}
    own, skills = table.loc["model"], table["model_skill"].drop("model").dropna()
    text = (
        f"In {own['n']:.0f} past forecast{'s' * bool(own['n'] != 1)}{subject}, {steps} "
        f"step{'s' * bool(steps != 1)} ahead, the 95% range held {percent(own['coverage_95'])} of "
        "the outcomes."
    )
    against = [
        f"{percent(abs(skill))} {'lower' if skill > 0 else 'higher'} than that of {rivals[name]}"
        for name, skill in skills[np.isfinite(skills)].items()
    ]
    return text + (f" The model's error was {', and '.join(against)}." if against else "")
