"""Puts a run's results into plain sentences, for the report and for the command's printout."""

import dataclasses
from collections.abc import Iterator

import numpy as np
import pandas as pd

from ssm_jax.checks.backtesting import Backtest
from ssm_jax.decisions.goals import Goal
from ssm_jax.decisions.scenarios import Scenarios
from ssm_jax.decisions.sweep import Sweep
from ssm_jax.decisions.thresholds import ThresholdRule
from ssm_jax.fitting.methods.convergence import MIN_ESS
from ssm_jax.fitting.result import Fit
from ssm_jax.plot import style
from ssm_jax.plot.history import History
from ssm_jax.plot.style import chance, number, percent
from ssm_jax.reporting import advice
from ssm_jax.reporting.contents import Checks, Comparison, Results
from ssm_jax.reporting.phrases import capitalised, when


def findings(results: Results, series: list[History]) -> Iterator[str]:
    """Everything that a reader who stops here should know. `series` are those forecast."""
    yield from results.stock.sentences if results.stock else ()
    for each in series:
        yield from of_series(each, results.held_out)
    yield from models(results.comparison)
    yield from advice.sources(results.advice)
    yield from advice.narrowing(results.advice)
    yield from decisions(results.scenarios, results.sweep, results.rule)
    yield from trust(results.checks, results.backtest)


def of_series(series: History, later: pd.DataFrame | None) -> Iterator[str]:
    """The forecast, and how it compares with any `later` counts."""
    yield from _outlook(series)
    if (held_out := series.comparable(later)) is not None:
        yield from _held_out(series, held_out)


def _outlook(series: History) -> Iterator[str]:
    end, last = when(series.future.index[-1]), series.future.iloc[-1].dropna()
    name = "the state" if series.name == "state" else series.name
    if not len(last):
        yield f"There is no forecast of {name} {end}: every simulation overflowed."
        return
    low, middle, high = map(number, np.quantile(last, [0.025, 0.5, 0.975]))
    text = (
        f"{capitalised(end)}, the middle forecast of {name} is {middle}, with a 95% chance of "
        f"lying between {low} and {high}."
    )
    if series.past is not None and len(series.past):
        now = series.past.iloc[-1]
        text += f" The estimate {when(now.name)} is {number(now.median())}."
    yield text


def _held_out(series: History, held_out: pd.Series) -> Iterator[str]:
    seen = held_out[held_out.index.isin(series.future.index)].dropna()
    if len(seen):
        low, high = series.future.loc[seen.index].quantile([0.025, 0.975], axis=1).to_numpy()
        yield (
            f"The forecast's 95% range holds {seen.between(low, high).sum()} of the {len(seen)} "
            "later counts, which the fit did not see. That range leaves out the error of counting."
        )


def models(comparison: Comparison | None) -> Iterator[str]:
    """How several processes were weighed."""
    if comparison is None:
        return
    table, best = comparison.table, comparison.table.index[0]
    weights = ", ".join(f"{name} {chance(weight)}" for name, weight in table["weight"].items())
    basis = {
        "evidence": "by their evidence",
        "stacking": "to score best on held-out rows, since not all have an evidence",
        "equal": "equally, since not all have an evidence or a held-out score",
    }
    text = f"The forecast averages the processes, weighted {basis[comparison.basis]}: {weights}."
    scores = table["log_score"].dropna()
    if len(scores) > 1 and scores.idxmin() != best:
        text += f" On the held-out rows alone, {scores.idxmin()} scored best."
    yield f"{text} The parameters, the checks and any backtest are those of {best}."


def decisions(
    scenarios: Scenarios | None, sweep: Sweep | None, rule: ThresholdRule | None = None
) -> Iterator[str]:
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
                f"{when(last.name)} by {number(last['difference'])} on average (95% range "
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
    if rule is not None:
        yield _threshold_rule(rule)


def few_draws(fit: Fit) -> str | None:
    """A clause for a fit that has no doubt, yet too few draws for its parameters to be quoted."""
    if fit.doubts or (count := np.min(fit.settings.get("effective_draws", np.inf))) >= MIN_ESS:
        return None
    return f"but the parameters are rough, as they rest on about {count:.0f} distinct values"


def _threshold_rule(rule: ThresholdRule) -> str:
    found = rule.search
    threshold, share = (found.best[name] for name in ("threshold", "share"))
    last = f"the last {rule.counted}"
    excess = f"what {last} exceeds {number(threshold)} by" if threshold else last
    setting = f"{number(share)} times {excess}" if share else "0"
    reach = f"gives a chance of {chance(found.score['probability'])}"
    how = f"setting {rule.removals} each time to {setting} {reach}"
    mean = f" On average {rule.removals} is then {number(rule.mean)}." if share else ""
    if found.meets_limit:
        return f"A threshold rule is enough: {how}, allowing for the error of the counts.{mean}"
    if found.required - found.score["probability"] < 2 * found.score["probability_mcse"]:
        return f"A threshold rule is too close to call: {how}.{mean}"
    return f"No threshold rule is enough either: at best, {how}.{mean}"


def _being(goal: Goal) -> str:
    words = str(dataclasses.replace(goal, variable=None))
    return f"{goal.variable} being {words}" if goal.variable else f"being {words}"


def _action(scenarios: Scenarios, name: str) -> str:
    return name if name == scenarios.baseline else f"“{name}”"


def trust(checks: Checks, backtest: Backtest | None) -> Iterator[str]:
    """How the model fared in its checks and its backtest."""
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
    baselines = {"persistence": "assuming no change", "climatology": "drawing from past values"}
    own, skills = table.loc["model"], table["model_skill"].drop("model").dropna()
    text = (
        f"In {own['n']:.0f} past forecast{'s' * bool(own['n'] != 1)}{subject}, {steps} "
        f"step{'s' * bool(steps != 1)} ahead, the 95% range held {percent(own['coverage_95'])} of "
        "the outcomes."
    )
    against = [
        f"{percent(abs(skill))} {'lower' if skill > 0 else 'higher'} than that of {baselines[name]}"
        for name, skill in skills[np.isfinite(skills)].items()
    ]
    return text + (f" The model's error was {', and '.join(against)}." if against else "")
