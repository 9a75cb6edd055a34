"""The summary that a run prints."""

import textwrap
from collections.abc import Sequence

import pandas as pd

from ssm_jax.core.calendars.calendar import describe
from ssm_jax.maximum_likelihood.result import MaximumLikelihood
from ssm_jax.reporting import advice, findings, overview
from ssm_jax.reporting.contents import Results, leading_with_medians

_MOST_ROWS = 24


def of_fit(results: Results, held_out: pd.Series | None) -> str:
    """For one fit."""
    fitted, data, model = results.fit, results.fit.data, results.fit.problem().model
    errors = ", ".join(dict.fromkeys(type(each).__name__ for each in model.observations.values()))
    formats: dict = {"ess": "{:.0f}".format, "ess_tail": "{:.0f}".format, "r_hat": "{:.3f}".format}
    outlook = leading_with_medians(results.forecast.summary())
    if held_out is not None and held_out.index.isin(outlook.index.to_flat_index()).any():
        outlook["held out"] = held_out
    effort = f"{fitted.shape[0]} chains of {fitted.shape[1]:,} draws"
    if isinstance(fitted, MaximumLikelihood):
        effort = f"log-likelihood {fitted.log_likelihood:.2f} (se {fitted.log_likelihood_se:.2f})"
    state = (
        "with the warnings above" if fitted.doubts else findings.few_draws(fitted) or "converged"
    )
    shares = advice.shares_of(results.advice)
    sentences = [
        *(results.stock.sentences if results.stock else ()),
        *findings.models(results.comparison),
        *advice.narrowing(results.advice),
        *findings.decisions(results.scenarios, results.sweep, results.rule),
        *findings.trust(results.checks, results.backtest),
        *results.checks.remarks,
    ]
    return "\n".join(
        [
            f"\n{type(model.process).__name__} process, {errors} observations, {data.time} "
            f"{describe(data.times[0])} to {describe(data.times[-1])}",
            f'Fitted by "{fitted.method}": {effort}, {state}\n',
            fitted.summary().to_string(float_format="%.4g", formatters=formats, index_names=False),
            *(["\nProcesses", _text(results.comparison.table)] if results.comparison else []),
            "\nForecast",
            _text(outlook),
            f"\n{advice.heading(results.advice)}",
            _text(shares.map("{:.2f}".format)),
            *(f"\n{textwrap.fill(sentence, 100)}" for sentence in sentences),
        ]
    )


def of_sites(views: Sequence[overview.Site]) -> str:
    """For many separate fits."""
    table = overview.worded(views).to_string(max_rows=60, index_names=False)
    return "\n\n".join(["", table, *(textwrap.fill(s, 100) for s in overview.summed_up(views))])[1:]


def _text(table: pd.DataFrame) -> str:
    table = table.rename(index=describe)
    return table.to_string(float_format="%.5g", na_rep="", max_rows=_MOST_ROWS, index_names=False)
