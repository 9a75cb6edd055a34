"""The inputs over the horizon: from the table, from an ensemble, or else from their history."""

from typing import Any

import numpy as np
import pandas as pd

from ssm_jax.core.calendars.calendar import describe, describe_all
from ssm_jax.core.data import Data
from ssm_jax.core.problem import Problem
from ssm_jax.errors import DataError, Message, Option, Part
from ssm_jax.forecasting.future_rows import Ensemble
from ssm_jax.specification import series, stocks
from ssm_jax.specification.options import Options
from ssm_jax.specification.series import Series
from ssm_jax.specification.site_messages import at_site, grouped
from ssm_jax.specification.tables import read_beside

_MOST_STRETCHES, _FEWEST_FOR_TREND = 2000, 8


def future_inputs(
    options: Options, series_by_site: Series, problem: Problem, notes: list[str]
) -> dict[str, Any]:
    """As `ssm.forecast` takes them. `series_by_site` may go on after the problem's rows."""
    calendar, reads, process = (
        problem.data.calendar,
        problem.traits.step_reads,
        problem.model.process,
    )
    if calendar.step is None:
        raise DataError(
            Message(Option("horizon"), f" counts even steps, but {calendar.irregular}.")
        )
    # A driver's blank is a gap to estimate, and has no value to carry forward.
    blanks = {str(options.removals): 0.0, **process.blank_inputs()}
    blanks = {name: x for name, x in blanks.items() if name not in getattr(process, "imputed", ())}
    given = {*options.ensemble, *options.inputs, problem.data.time}
    names = sorted((reads.now | reads.before) - given)
    ensembles = {name: read_beside(source, options) for name, source in options.ensemble.items()}
    found: dict[Any, dict[str, Any]] = {}
    said: dict[Any, list[str]] = {}
    for site, data in (
        series.apart(problem.data).items() if problem.data.sites else [(None, problem.data)]
    ):
        own = found[site] = {}
        said[site] = []
        with at_site(options, site):
            for name, table in ensembles.items():
                members = _members(table.of(site or options.site_name), data.time)
                own[name] = Ensemble(members)
                said[site].append(
                    Message(
                        f"Future {name} is one of {members.shape[1]} ensemble members for "
                        "each draw.",
                        kind="ensemble",
                        column=name,
                    )
                )
            for name in names:
                # Sites draw on the same past rows, so that they share their good and bad years.
                history = data[name][-min(problem.data.lengths) :]
                known = _known(series_by_site[site], name, data, options.horizon)
                own[name] = _completed(known, history, blanks.get(name), data, options, said[site])
    if None in found:
        notes += said[None]
        return found[None] | dict(options.inputs)
    notes += grouped(said, str(problem.data.site))
    by_name = {n: {site: own[n] for site, own in found.items()} for n in [*ensembles, *names]}
    return by_name | dict(options.inputs)


def _members(frame: pd.DataFrame, time: str) -> pd.DataFrame:
    table = Data(frame, time)
    return pd.DataFrame({name: table[name] for name in frame.columns.drop(time)}, table.times)


def _known(whole: Data, name: str, data: Data, horizon: int) -> pd.Series:
    """By time and not by position: the table may skip rows, or hold only future ones."""
    calendar, known = data.calendar, np.full(horizon, np.nan)
    slots = calendar.slots(calendar.numbers(whole.times), data.t[-1])
    places = np.round(slots)
    later = (np.abs(slots - places) < 0.05) & (places >= 1) & (places <= horizon)
    known[places[later].astype(int) - 1] = whole[name][later]
    times = calendar.labels(calendar.after(data.t[-1], 1 + np.arange(horizon)), data.time)
    return pd.Series(known, times, name=name)


def _completed(
    known: pd.Series,
    history: np.ndarray,
    blank: float | None,
    data: Data,
    options: Options,
    notes: list[str],
) -> Any:
    def say(kind: str, *parts: Part) -> None:
        notes.append(Message(*parts, kind=kind, column=name))

    name, unknown = known.name, known.isna().to_numpy()
    if not unknown.all():
        span = _span(known.index[~unknown])
        say("future known", f"Future {name} is known from the table for {span}.")
    if not unknown.any():
        return known.to_numpy()
    lacking = f"{name} has no values for {_span(known.index[unknown])}: "
    if name == options.catch:
        recent = stocks.recent_catch(data, name)
        how = f"taken as {recent:.6g}, the mean of its last {stocks.RECENT_ROWS}."
        say("future assumed", lacking, how)
        return known.fillna(recent).to_numpy()
    if blank is not None:
        value = "no removals" if name == options.removals else f"{blank:g}"
        say("future assumed", lacking, f"taken as {value}.")
        return known.fillna(blank).to_numpy()
    members, how = _stretches(history, data, len(known))
    say("future resampled", lacking, f"resampled from its history, {how}.")
    if _drifts(history):
        say(
            "trend not continued",
            f"{name} has a trend, which that does not continue. If you expect it to go on, give "
            "future values in the table, or with ",
            *(Option("join"), " or ", Option("ensemble"), "."),
        )
    return Ensemble(np.where(unknown, members, known))


def _drifts(history: np.ndarray) -> bool:
    """Whether a straight line accounts for most of the variance."""
    (rows,) = np.nonzero(np.isfinite(history))
    if len(rows) < _FEWEST_FOR_TREND or not np.ptp(history[rows]):
        return False
    return bool(np.corrcoef(rows, history[rows])[0, 1] ** 2 > 0.5)


def _stretches(history: np.ndarray, data: Data, horizon: int) -> tuple[np.ndarray, str]:
    """Members that start at past rows and wrap round, which keeps cycles and correlations."""
    calendar = data.calendar
    history = np.where(known := np.isfinite(history), history, history[known].mean())
    year = calendar.rows_a_year
    seasonal = calendar.origin is not None and year >= 2 and len(history) >= 2 * year
    if seasonal:
        # Whole years back from the first future row, so that July is given the rain of a July.
        starts = len(history) - np.round(year * np.arange(1, len(history) // year + 1)).astype(int)
        history, starts = history[starts[-1] :], starts - starts[-1]
        how = f"in stretches from the same season of {len(starts)} past years"
    else:
        count = min(len(history), _MOST_STRETCHES)
        starts, how = 1 + np.arange(count) * len(history) // count, "in consecutive stretches"
    return history[(starts[:, None] + np.arange(horizon)) % len(history)], how


def _span(times: pd.Index) -> str:
    if len(times) <= 3:
        return describe_all(times)
    return f"{len(times)} times from {describe(times[0])} to {describe(times[-1])}"
