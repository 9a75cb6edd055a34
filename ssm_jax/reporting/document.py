"""The report's sections."""

import platform
import re
from collections.abc import Sequence
from functools import partial
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd

from ssm_jax import plot
from ssm_jax.core import labels
from ssm_jax.core.calendars.calendar import describe
from ssm_jax.core.parameters import Entry
from ssm_jax.decisions.scenarios import Scenarios
from ssm_jax.fitting.methods.convergence import MAX_R_HAT, MIN_ESS
from ssm_jax.fitting.result import Fit
from ssm_jax.models.defaults import Offsetting
from ssm_jax.models.populations.priors import Anchored, Regulating
from ssm_jax.plot.forecasts import fan_chart
from ssm_jax.plot.history import History, history
from ssm_jax.plot.style import chance, literal, percent
from ssm_jax.reporting import findings, glossary, overview
from ssm_jax.reporting.contents import Results, is_bayesian, leading_with_medians
from ssm_jax.reporting.markup import Markup, bullets, note, page, picture, row, table, tag
from ssm_jax.uncertainty.partition import Partition

_MOST_PICTURES, _MOST_IN_FULL = 4, 4
_HEADINGS = {"q025": "2.5%", "q50": "median", "q975": "97.5%", "p_value": "p", "r_hat": "R-hat"}
_TWO_PLACES = "{:.2f}".format


def render(results: Results, sites: Sequence[overview.Site] = ()) -> str:
    """The whole page of one fit, with any sites that it pools."""
    fit, future, series = results.fit, results.forecast, _series(results)
    sections = {
        "Findings": _findings(
            results,
            [
                *(overview.summed_up(sites) if sites else []),
                *findings.findings(results, list(series.values())),
            ],
        ),
        "Stock": _stock(results),
        "Forecast": _forecast(results, series),
        "Uncertainty": _uncertainty(results),
        **(overview.sections(sites) if sites else {}),
        "Scenarios": _scenarios(results, next(iter(series.values())).name),
        "Checks": _checks(results),
        "Backtest": _backtest(results),
        "Convergence": _convergence(results),
        "Model and run": [_facts(_model(fit) | _run(results))],
    }
    spans = [f"{describe(t[0])} to {describe(t[-1])}" for t in (fit.data.times, future.times)]
    subtitle = f"Fitted from {spans[0]}, and forecast from {spans[1]}."
    return page(results.title, subtitle, {name: body for name, body in sections.items() if body})


def site_of(name: str, results: Results, doubts: Sequence[str], count: int) -> overview.Site:
    """One of `count` sites that were each fitted alone. The fewer they are, the more is shown."""
    series, checks = next(iter(_series(results).values())), results.checks
    assert results.held_out is not None
    site = overview.site_of(name, series, results.held_out, results.leading_partition)
    stock = results.stock.sentences if results.stock else []
    sentences = [*stock, *site.sentences, *findings.decisions(results.scenarios, results.sweep)]
    if checks.predictive or checks.residuals or results.backtest:
        sentences += findings.trust(checks, results.backtest)
    more: list = [bullets(results.notes, class_="note"), _forecast_table(results)]
    if count <= _MOST_IN_FULL:
        more += [_uncertainty(results), _scenarios(results, series.name), _checks(results)]
    more += [_convergence(results), _facts(_model(results.fit))]
    return site._replace(sentences=sentences, doubts=doubts, more=more)


def render_sites(results: Results, sites: Sequence[overview.Site]) -> str:
    """The page of sites that were each fitted alone. `results` gives the run's title and notes."""
    sections = {
        "Findings": _findings(results, overview.summed_up(sites)),
        **overview.sections(sites),
        "Run": [_facts(_run(results))],
    }
    steps = len(results.forecast.times)
    subtitle = (
        f"{len(sites)} site{'s' * (len(sites) > 1)}, each fitted alone and forecast {steps} "
        f"step{'s' * (steps > 1)} on from its own last row."
    )
    return page(results.title, subtitle, sections)


def _series(results: Results) -> dict[str, History]:
    future = results.forecast
    names = list(labels.components(future.draws, "state", 1 + future.axes.rank))[:_MOST_PICTURES]
    return {name: history(future, results.fit, None, name) for name in names}


def _table(frame: pd.DataFrame, formats: dict | None = None) -> Markup:
    return table(frame.rename(columns=lambda c: _HEADINGS.get(c, _spaced(c))), formats)


def _findings(results: Results, sentences: Sequence[str]) -> list:
    doubts = dict.fromkeys(results.doubts or results.fit.doubts)
    return [
        bullets(
            (f"Warning: {doubt}" for doubt in doubts if doubt not in results.rough), class_="doubts"
        ),
        bullets(sentences),
        [tag("h3", "Choices behind these results")] * bool(results.notes),
        bullets(results.notes, class_="note"),
    ]


def _stock(results: Results) -> list:
    if (stock := results.stock) is None:
        return []
    caption = "Biomass and the rate of fishing, each over its value at MSY, with 95% ranges."
    return [row(picture(stock.draw, caption), _table(leading_with_medians(stock.points)))]


def _forecast(results: Results, series: dict[str, History]) -> list:
    pictures = [
        picture(
            partial(fan_chart, found, found.comparable(results.held_out)),
            f"The estimated past of {found.name}, and the ranges of its forecast.",
        )
        for found in series.values()
    ]
    return [row(pictures, tag("div", _forecast_table(results), [*map(note, results.rough)]))]


def _forecast_table(results: Results) -> Markup:
    summary = leading_with_medians(results.forecast.summary())
    return _table(summary.loc[labels.TOTAL] if results.forecast.axes.sites else summary)


def _uncertainty(results: Results) -> list:
    present = _present(results.leading_partition)
    meanings = " ".join(
        f"“{name}” is {what}." for name, what in findings.SOURCES.items() if name in present
    )
    if results.log_partition is None:
        return [tag("p", meanings), _shares(results.partition)]
    why = (
        "These shares are on the log scale, where being out by a factor of two counts the same "
        "whether the number is small or large."
    )
    natural = note("Here causes that multiply act together, and the largest futures weigh most.")
    title = tag("summary", "The same on the natural scale")
    more = tag("details", title, natural, _shares(results.partition))
    return [tag("p", f"{why} {meanings}"), _shares(results.log_partition), more]


def _present(parts: Partition) -> list[str]:
    """The sources, without the drivers if there are none or their future is known."""
    return [name for name in parts.sources if name != "driver" or parts.terms[name].ne(0).any()]


def _shares(parts: Partition) -> Markup:
    shares = parts.shares[_present(parts)]
    if shares.index.nlevels > 1 and labels.TOTAL in shares.index.unique(0):
        shares = shares.loc[labels.TOTAL]
    shares = shares.assign(together=1 - shares.sum(axis=1, skipna=False))
    caption = (
        f"Each source's share of the forecast's variance, on the "
        f"{'log' if parts.of_logarithm else 'natural'} scale. Hatched parts arise only when "
        "sources act together; those below zero narrow the forecast."
    )
    figure = picture(partial(plot.partition, parts), caption)
    return row(figure, table(shares, dict.fromkeys(shares, percent)))


def _against_goal(compared: Scenarios, label: str | None, subject: str) -> Markup:
    def draw(ax: Any) -> None:
        plot.scenarios(compared, label, ax=ax)
        ax.set_xlabel(re.sub(r"\bstate(?= at|,)", lambda _: literal(subject), ax.get_xlabel()))

    caption = "The forecast under each action, on the same draws and the same noise."
    if label is None:
        return row(picture(draw, caption))
    caption += " Dark parts lie within the goal's limits; the percentage is of whole paths."
    summary = compared.summary().loc[label, ["probability", "difference", "difference_mcse"]]
    summary.columns = ["chance", "gain", "error of gain"]
    formats = {"chance": chance, "gain": "{:+.1%}".format, "error of gain": "{:.1%}".format}
    return row(picture(draw, caption), table(summary, formats))


def _scenarios(results: Results, subject: str) -> list:
    compared, body = results.scenarios, []
    if compared is not None:
        goals: list = list(compared.goals) or [None]
        body += [_against_goal(compared, goal, subject) for goal in goals]
        if len(compared.forecasts) > 1:
            effects = compared.effects.drop(compared.baseline, level="action")
            last = effects[effects.index.get_level_values(-1) == results.forecast.times[-1]]
            body += [
                tag("h3", "Net effect against no action"),
                _table(last[["difference", "q025", "q975", "ratio", "difference_mcse"]]),
                note("The mean difference, its 95% range, and the ratio of the two means."),
            ]
    if (sweep := results.sweep) is not None:
        chances = sweep.table[["probability"]].set_axis(["chance"], axis=1)
        figure = picture(
            partial(plot.sweep, sweep), "The chance of meeting the goal at each level."
        )
        body += [tag("h3", "How much is enough"), row(figure, table(chances, {"chance": chance}))]
    return body


def _checks(results: Results) -> list:
    checks, body = results.checks, []
    body += [tag("p", *findings.trust(checks, None)), bullets(checks.remarks, class_="note")]
    pictures = []
    if checks.predictive is not None:
        caption = "The data, among data that the fitted model simulates."
        pictures.append(picture(partial(plot.predictive, checks.predictive), caption))
    if checks.residuals is not None:
        caption = (
            f"{checks.residuals.title}. A point well outside the grey band is a pattern over time "
            "that the model has missed."
        )
        pictures.append(picture(partial(plot.autocorrelation, checks.residuals), caption))
    body.append(row(pictures))
    if checks.predictive is not None:
        body += [
            tag("h3", "Statistics of the data, and of simulated data"),
            _table(checks.predictive.summary().rename(_spaced, level=-1), {"p": _TWO_PLACES}),
            note("p is the chance that simulated data exceed the real; near 0 or 1 is a conflict."),
        ]
    if checks.overlap is not None:
        body += [
            tag("h3", "What the data taught"),
            _table(
                checks.overlap.rename(
                    columns={"prior_q025": "prior 2.5%", "prior_q975": "prior 97.5%"}
                ),
                {"overlap": percent},
            ),
            note("An overlap near 100% means that the estimate is little more than the prior."),
        ]
    return body


def _spaced(name: str) -> str:
    return name.replace("_", " ")


def _backtest(results: Results) -> list:
    if (test := results.backtest) is None:
        return []
    caption = "Forecasts made from what was known at the time, against what happened."
    shares = dict.fromkeys(["coverage 50", "coverage 95", "model skill"], percent)
    meaning = (
        "Lower scores (crps, log score) are better. Persistence assumes no change, and climatology "
        "draws from past values. Skill above 0 means that the model beats that forecaster."
    )
    return [
        row(
            picture(partial(plot.backtest, test), caption),
            tag("div", bullets([meaning, *test.notes])),
        ),
        _table(test.summary(), shares),
    ]


def _convergence(results: Results) -> list:
    fit: Any = results.fit
    if is_bayesian(fit):
        about = (
            f"Fitted by “{fit.method}”, with {fit.shape[0]} chains of {fit.shape[1]:,} draws. "
            f"R-hat should be under {MAX_R_HAT}, and the effective sample size (ess) at least "
            f"{MIN_ESS}."
        )
    else:
        about = (
            f"Maximum likelihood by “{fit.method}”: log-likelihood {fit.log_likelihood:.2f} (Monte "
            f"Carlo error {fit.log_likelihood_se:.2f}), AIC {fit.aic:.1f}. Intervals are 95%."
        )
    body = [
        tag("p", about, "" if fit.doubts else " The fit raised no warning."),
        bullets(fit.doubts, class_="doubts"),
        _table(
            fit.summary(),
            dict.fromkeys(["ess", "ess tail"], "{:,.0f}".format) | {"R-hat": "{:.3f}".format},
        ),
        _facts(glossary.meanings(fit.problem().model)),
    ]
    if getattr(fit, "cloning", None) is not None:
        captions: dict[Any, str] = {
            "variance": "The variance of a parameter that the data can estimate falls as 1/K.",
            "normality": "Both distances should approach 0 as clones are added.",
        }
        body.append(row([picture(partial(plot.cloning, fit, k), c) for k, c in captions.items()]))
    return body


def _model(fit: Fit) -> dict[str, Any]:
    model = fit.problem().model
    streams = [f"{type(each).__name__} for {name}" for name, each in model.observations.items()]
    priors = [tag("div", f"{entry.name} ~ {_prior(entry)}") for entry in model.space.entries]
    return {
        "Process": type(model.process).__name__,
        "Observations": ", ".join(streams),
        "Priors" if is_bayesian(fit) else "Priors, for starts only": priors or "none",
    }


def _run(results: Results) -> dict[str, Any]:
    packages = ("ssm-jax", "jax", "numpyro", "blackjax", "numpy")
    versions = [f"{name} {metadata.version(name)}" for name in packages]
    return {
        "Command": tag("code", results.command),
        "Seed": results.seed,
        "Versions": ", ".join([*versions, f"Python {platform.python_version()}"]),
    }


def _facts(facts: dict[str, Any]) -> Markup:
    return tag("dl", [[tag("dt", name), tag("dd", fact)] for name, fact in facts.items()])


def _prior(entry: Entry) -> str:
    if isinstance(prior := entry.prior, Offsetting):
        known = float(prior.known - getattr(prior, "mode", 0.0))
        terms = [f"{-known:.4g}"] * bool(known)
        terms += [f"{-float(prior.typical[slope]):+.4g} {name}" for slope, name in entry.given]
        centre, scale = " ".join(terms), _written(prior.scale)
        if isinstance(prior, Regulating):
            return f"SplitNormal(mode={centre}, below={scale}, above={_written(prior.above)})"
        if isinstance(prior, Anchored):
            pull = [_written(prior.known_pull)] * bool(prior.known_pull) + list(prior.pulls)
            total = f"({' + '.join(pull)})" if pull[1:] else "".join(pull) or "0"
            scale = f"hypot({scale}, {_written(prior.leeway)} {total})"
        return f"Normal(loc={centre}, scale={scale})"
    if entry.given:
        return f"a distribution that depends on {', '.join(name for _, name in entry.given)}"
    return _written(entry.prior)


def _written(value: Any) -> str:
    """A distribution with its arguments, or an argument."""
    if not hasattr(value, "arg_constraints"):
        formatter: Any = {"all": "{:.4g}".format}
        return np.array2string(
            np.asarray(value) + 0.0, separator=", ", threshold=8, formatter=formatter
        )
    names = list(value.arg_constraints)
    if set(names) <= {"low", "high"}:  # A truncation or a transform says little by itself.
        names.insert(0, "base_dist")
    arguments = [
        f"{name}={_written(getattr(value, name))}" for name in names if hasattr(value, name)
    ]
    return f"{type(value).__name__}({', '.join(arguments).removeprefix('base_dist=')})"
