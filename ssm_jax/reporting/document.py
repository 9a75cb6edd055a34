"""Builds the HTML report from a run's results.

This file works out each section's tables and plots. `templates/sections.html` lays them out.
"""

import platform
import re
from collections.abc import Sequence
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd
from markupsafe import Markup

from ssm_jax import plot
from ssm_jax.core import labels
from ssm_jax.core.calendars.calendar import describe
from ssm_jax.core.parameters import Entry
from ssm_jax.decisions.scenarios import Scenarios
from ssm_jax.fitting.methods.convergence import MAX_R_HAT, MIN_ESS
from ssm_jax.fitting.result import Fit
from ssm_jax.models.defaults import CentredIntercept
from ssm_jax.models.populations.priors import Anchored, Regulating
from ssm_jax.plot.forecasts import fan_chart
from ssm_jax.plot.history import History, history
from ssm_jax.plot.style import chance, literal, percent
from ssm_jax.reporting import advice, findings, glossary, overview
from ssm_jax.reporting.contents import Results, is_bayesian, leading_with_medians
from ssm_jax.reporting.rendering import Table, page, picture, section, table
from ssm_jax.uncertainty.partition import Partition

_MOST_PICTURES = 4
# With more sites than this, each one's uncertainty, scenarios and checks are left out.
_MOST_IN_FULL = 4
_HEADINGS = {
    "q025": "2.5%",
    "q50": "median",
    "q975": "97.5%",
    "prior_q025": "prior 2.5%",
    "prior_q975": "prior 97.5%",
    "p_value": "p",
    "r_hat": "R-hat",
}


def render(results: Results, sites: Sequence[overview.Site] = ()) -> str:
    """The whole page of one fit, with any sites that it pools."""
    fit, future, series = results.fit, results.forecast, _series(results)
    sentences = overview.summed_up(sites) if sites else []
    sentences += findings.findings(results, series)
    sections = {
        "Findings": _findings(results, sentences),
        "Stock": _stock(results),
        "Forecast": _forecast(results, series),
        "Processes": _processes(results),
        "Uncertainty": _uncertainty(results),
        **(overview.sections(sites) if sites else {}),
        "Scenarios": _scenarios(results, series[0].name),
        "Checks": _checks(results),
        "Backtest": _backtest(results),
        "Convergence": _convergence(results),
        "Model and run": section("model_and_run", model=_model(fit), run=_run(results)),
    }
    spans = [f"{describe(t[0])} to {describe(t[-1])}" for t in (fit.data.times, future.times)]
    return page(results.title, f"Fitted from {spans[0]}, and forecast from {spans[1]}.", sections)


def site_of(name: str, results: Results, doubts: Sequence[str], count: int) -> overview.Site:
    """One of `count` sites that were each fitted alone. The fewer they are, the more is shown."""
    series, checks = _series(results)[0], results.checks
    assert results.held_out is not None
    site = overview.site_of(name, series, results.held_out, results.advice)
    stock = results.stock.sentences if results.stock else []
    sentences = [
        *stock,
        *site.sentences,
        *findings.decisions(results.scenarios, results.sweep, results.rule),
    ]
    if checks.predictive or checks.residuals or results.backtest:
        sentences += findings.trust(checks, results.backtest)
    sections = []
    if count <= _MOST_IN_FULL:
        sections = [_uncertainty(results), _scenarios(results, series.name), _checks(results)]
    sections += [_convergence(results), section("model_and_run", model=_model(results.fit))]
    details = section(
        "site_details", notes=results.notes, forecast=_forecast_table(results), sections=sections
    )
    return site._replace(sentences=sentences, doubts=doubts, details=details)


def render_sites(results: Results, sites: Sequence[overview.Site]) -> str:
    """The page of sites that were each fitted alone. `results` gives the run's title and notes."""
    sections = {
        "Findings": _findings(results, overview.summed_up(sites)),
        **overview.sections(sites),
        "Run": section("model_and_run", run=_run(results)),
    }
    steps = len(results.forecast.times)
    subtitle = (
        f"{len(sites)} site{'s' * (len(sites) > 1)}, each fitted alone and forecast {steps} "
        f"step{'s' * (steps > 1)} on from its own last row."
    )
    return page(results.title, subtitle, sections)


def _series(results: Results) -> list[History]:
    future = results.forecast
    names = list(labels.components(future.draws, "state", 1 + future.axes.rank))[:_MOST_PICTURES]
    return [history(future, results.source, None, name) for name in names]


def _table(frame: pd.DataFrame, formats: dict | None = None) -> Table:
    """A table of statistics, under headings for a reader. `formats` is keyed by those."""
    return table(frame.rename(columns=lambda c: _HEADINGS.get(c, _spaced(c))), formats)


def _spaced(name: str) -> str:
    return name.replace("_", " ")


def _findings(results: Results, sentences: Sequence[str]) -> Markup:
    distinct = dict.fromkeys(results.doubts or results.fit.doubts)
    doubts = [doubt for doubt in distinct if doubt not in results.rough]
    return section("findings", doubts=doubts, sentences=sentences, notes=results.notes)


def _stock(results: Results) -> Markup | None:
    if (stock := results.stock) is None:
        return None
    points = _table(leading_with_medians(stock.points))
    return section("stock", picture=picture(stock.draw), reference_points=points)


def _forecast(results: Results, series: Sequence[History]) -> Markup:
    pictures = [
        (each.name, picture(fan_chart, each, each.comparable(results.held_out))) for each in series
    ]
    summary = _forecast_table(results)
    return section("forecast", pictures=pictures, summary=summary, remarks=results.rough)


def _forecast_table(results: Results) -> Table:
    summary = leading_with_medians(results.forecast.summary())
    return _table(summary.loc[labels.TOTAL] if results.forecast.axes.sites else summary)


def _processes(results: Results) -> Markup | None:
    if results.comparison is None:
        return None
    formats = dict.fromkeys(["log evidence", "log evidence se", "log score"], "{:.2f}".format)
    scores = _table(results.comparison.table, formats | {"weight": chance})
    return section(
        "processes", verdict=" ".join(findings.models(results.comparison)), scores=scores
    )


def _uncertainty(results: Results) -> Markup:
    found, shares = results.advice, advice.shares_of(results.advice)
    gains = found.gains[["narrowing", "removable_variance"]].set_axis(
        [advice.label(found, gain) for _, gain in found.gains.iterrows()]
    )
    gains.columns = ["interval narrowed", "variance removed"]
    return section(
        "uncertainty",
        sources={name: meaning for name, meaning in advice.SOURCES.items() if name in shares},
        scale="log" if found.shares.of_logarithm else "natural",
        picture=picture(plot.partition, found.shares),
        shares=table(shares, dict.fromkeys(shares, percent)),
        interval=advice.interval_of(found),
        gains=table(gains, dict.fromkeys(gains, percent)) if len(gains) else None,
        partition=_shares(results.partition),
        log_partition=results.log_partition and _shares(results.log_partition),
    )


def _sources(parts: Partition) -> list[str]:
    """The sources, without the drivers if there are none or their future is known."""
    return [name for name in parts.sources if name != "driver" or parts.terms[name].ne(0).any()]


def _shares(parts: Partition) -> dict[str, Any]:
    shares = parts.shares[_sources(parts)]
    if shares.index.nlevels > 1 and labels.TOTAL in shares.index.unique(0):
        shares = shares.loc[labels.TOTAL]
    shares = shares.assign(together=1 - shares.sum(axis=1, skipna=False))
    return {
        "scale": "log" if parts.of_logarithm else "natural",
        "picture": picture(plot.partition, parts),
        "shares": table(shares, dict.fromkeys(shares, percent)),
    }


def _scenarios(results: Results, subject: str) -> Markup | None:
    compared, sweep = results.scenarios, results.sweep
    if compared is None and sweep is None:
        return None
    goals, effects, swept = [], None, None
    if compared is not None:
        names: list[str | None] = [*compared.goals] or [None]
        goals = [_against_goal(compared, name, subject) for name in names]
        if len(compared.forecasts) > 1:
            net = compared.effects.drop(compared.baseline, level="action")
            last = net[net.index.get_level_values(-1) == results.forecast.times[-1]]
            effects = _table(last[["difference", "q025", "q975", "ratio", "difference_mcse"]])
    if sweep is not None:
        chances = table(
            sweep.table[["probability"]].set_axis(["chance"], axis=1), {"chance": chance}
        )
        rule = picture(plot.trade_off, results.rule.search) if results.rule else None
        swept = {"picture": picture(plot.sweep, sweep), "chances": chances, "rule": rule}
    return section("scenarios", goals=goals, effects=effects, sweep=swept)


def _against_goal(compared: Scenarios, goal: str | None, subject: str) -> dict[str, Any]:
    def draw(ax: Any) -> None:
        plot.scenarios(compared, goal, ax=ax)
        ax.set_xlabel(re.sub(r"\bstate(?= at|,)", lambda _: literal(subject), ax.get_xlabel()))

    if goal is None:
        return {"picture": picture(draw), "chances": None}
    summary = compared.summary().loc[goal, ["probability", "difference", "difference_mcse"]]
    summary.columns = ["chance", "gain", "error of gain"]
    formats = {"chance": chance, "gain": "{:+.1%}".format, "error of gain": "{:.1%}".format}
    return {"picture": picture(draw), "chances": table(summary, formats)}


def _checks(results: Results) -> Markup:
    checks, predictive, residuals = results.checks, None, None
    if checks.predictive is not None:
        statistics = checks.predictive.summary().rename(_spaced, level=-1)
        predictive = {
            "picture": picture(plot.predictive, checks.predictive),
            "statistics": _table(statistics, {"p": "{:.2f}".format}),
        }
    if checks.residuals is not None:
        residuals = {
            "picture": picture(plot.autocorrelation, checks.residuals),
            "title": checks.residuals.title,
        }
    return section(
        "checks",
        verdict=" ".join(findings.trust(checks, None)),
        remarks=checks.remarks,
        predictive=predictive,
        residuals=residuals,
        overlap=None if checks.overlap is None else _table(checks.overlap, {"overlap": percent}),
    )


def _backtest(results: Results) -> Markup | None:
    if (test := results.backtest) is None:
        return None
    formats = dict.fromkeys(["coverage 50", "coverage 95", "model skill"], percent)
    scores = _table(test.summary(), formats)
    return section(
        "backtest", picture=picture(plot.backtest, test), notes=test.notes, scores=scores
    )


def _convergence(results: Results) -> Markup:
    fit: Any = results.fit
    if is_bayesian(fit):
        size = f"with {fit.shape[0]} chains of {fit.shape[1]:,} draws"
        about = (
            f"Fitted by “{fit.method}”, "
            f"{', '.join(filter(None, [size, findings.few_draws(fit)]))}. R-hat should be under "
            f"{MAX_R_HAT}, and the effective sample size (ess) at least {MIN_ESS}."
        )
    else:
        about = (
            f"Maximum likelihood by “{fit.method}”: log-likelihood {fit.log_likelihood:.2f} (Monte "
            f"Carlo error {fit.log_likelihood_se:.2f}), AIC {fit.aic:.1f}. Intervals are 95%."
        )
    formats = dict.fromkeys(["ess", "ess tail"], "{:,.0f}".format) | {"R-hat": "{:.3f}".format}
    cloning = None
    if getattr(fit, "cloning", None) is not None:
        cloning = {kind: picture(plot.cloning, fit, kind) for kind in ("variance", "normality")}
    return section(
        "convergence",
        about=about,
        doubts=fit.doubts,
        summary=_table(fit.summary(), formats),
        glossary=glossary.meanings(fit.problem().model),
        cloning=cloning,
    )


def _model(fit: Fit) -> dict[str, Any]:
    model = fit.problem().model
    streams = [f"{type(each).__name__} for {name}" for name, each in model.observations.items()]
    return {
        "process": type(model.process).__name__,
        "observations": streams,
        "priors": [f"{entry.name} ~ {_prior(entry)}" for entry in model.space.entries],
        "is_bayesian": is_bayesian(fit),
    }


def _run(results: Results) -> dict[str, Any]:
    packages = ("ssm-jax", "jax", "numpyro", "blackjax", "numpy")
    versions = [f"{name} {metadata.version(name)}" for name in packages]
    versions.append(f"Python {platform.python_version()}")
    return {"command": results.command, "seed": results.seed, "versions": versions}


def _prior(entry: Entry) -> str:
    if isinstance(prior := entry.prior, CentredIntercept):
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
